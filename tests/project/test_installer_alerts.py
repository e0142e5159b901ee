"""What ALERT_URL writes into a config."""

import pytest

from earmark.config.loading import load_config
from earmark.config.urgency import is_urgent_by_default
from earmark.settings.snapshot import load_models_of
from earmark_installer.alerts import URGENT
from earmark_installer.settings import Draft, Request
from earmark_installer.system import InstallError, Layout
from helpers import ROOT

URL = "ntfy://hush"


@pytest.fixture
def install(tmp_path_factory):
    def run(existing=None, profile="home", url=URL):
        layout, folder = Layout(tmp_path_factory.mktemp("root")), tmp_path_factory.mktemp("draft")
        layout.etc.mkdir(parents=True)
        if existing is not None:
            (layout.etc / "earmark.toml").write_text(existing)
        request = Request.parse(profile, ROOT / "firmware_configs", {"ALERT_URL": url})
        draft = Draft(layout, request, folder)
        draft.fill(folder)
        return load_config(str(folder / "earmark.toml")), draft.extras

    return run


def summary(config):
    return [(each.url, each.classes, each.urgency) for each in config.all_alerts]


@pytest.mark.parametrize(
    ("profile", "classes", "urgency"),
    [
        ("home", URGENT[:5], "urgent"),
        ("vehicle", ("alarm", "siren", "glass_break"), "urgent"),
        ("broadcast", (), None),
    ],
)
def test_a_profile_notifies_of_the_urgent_sounds_that_it_hears(install, profile, classes, urgency):
    config, extras = install(profile=profile)
    assert (summary(config), extras) == ([(URL, classes, urgency)], {"notify"})
    assert load_models_of(config).alerts[0].cooldown_s == 60
    assert all(map(is_urgent_by_default, classes))


@pytest.mark.parametrize(
    ("existing", "expected"),
    [
        ("classes = ['dog', 'scream']", [(URL, ("scream",), "urgent")]),
        ("[alerts]\nurl = 'https://ntfy.example/a'", [(URL, URGENT, "urgent")]),
        ("[Alerts]\nURL = 'ntfy://a'\nclasses = ['dog']", [(URL, ("dog",), None)]),
        ("[alerts]\ncommand = ['true']", [(None, (), None), (URL, URGENT, "urgent")]),
        (
            "[[alerts]]\nurl = 'ntfy://a'\nurgency = 'low'\n"
            "[[alerts]]\nurl = 'ntfy://b'\nurgency = 'urgent'\nclasses = [\n'cat',\n]",
            [("ntfy://a", (), "low"), (URL, ("cat",), "urgent")],
        ),
        (
            "[[alerts]]\nurl = 'ntfy://a'\nurgency = 'low'",
            [("ntfy://a", (), "low"), (URL, URGENT, "urgent")],
        ),
        (
            "[[inputs]]\nname = 'a'\nclasses = ['siren']\n"
            "[[inputs]]\nname = 'b'\nclasses = ['dog']",
            [(URL, ("siren",), "urgent")],
        ),
    ],
)
def test_an_existing_config_keeps_its_own_choices(install, existing, expected):
    assert summary(install(existing)[0]) == expected


def test_a_program_that_gets_every_event_goes_on_getting_them(install):
    url = "https://hub.example/hook"
    config, extras = install(f"[alerts]\nurl = '{url}'", url=url)
    assert (summary(config), extras) == ([(url, (), None)], set())


def test_it_does_not_guess_which_url_to_replace(install):
    with pytest.raises(InstallError, match="Several urgent alerts"):
        install("[[alerts]]\nurl = 'ntfy://a'\nurgency = 'urgent'\n" * 2)
