"""What the installer is asked to install and set, and what it keeps."""

import tomllib

import pytest

from earmark.config.loading import load_config
from earmark.service.environment_file import parse_environment
from earmark_installer import building
from helpers import ROOT
from stand_in_machine import make_plain


def test_a_plain_installation_keeps_its_extras_and_what_was_added(machine):
    make_plain(machine)
    site = machine.layout.link / building._SITE
    for name in ("av-17.1", "PyAudio-0.2.14", "tflite_runtime-2.17.1"):
        (site / f"{name}.dist-info").mkdir()
    (site / "mine.py").write_text("kept")
    (machine.layout.link / "bin/tool").write_text(f"#!{machine.layout.link}/bin/python3\n")
    with (machine.layout.etc / "earmark.toml").open("a") as config:
        config.write("[[Lamps]]\npin = 17\n")
    (machine.layout.root / "etc/rpi-issue").touch()
    (system := machine.layout.root / "usr/lib/python3/dist-packages").mkdir(parents=True)
    (system / "lgpio.py").write_text("the system's")
    assert machine.install("2.0") == 0
    asked = (machine.layout.link / "bin/asked").read_text()
    assert asked.endswith("[lamp,mic,streams] numpy>=1.26,<2")
    assert [(site / x).read_text() for x in ("mine.py", "lgpio.py")] == ["kept", "the system's"]
    tool = (machine.layout.link / "bin/tool").read_text()
    assert tool == f"#!{machine.layout.current}/bin/python3\n"


def test_the_pin_library_that_pip_brought_is_kept(machine, releases):
    (machine.layout.root / "etc/rpi-issue").touch()
    (system := machine.layout.root / "usr/lib/python3/dist-packages").mkdir(parents=True)
    (system / "lgpio.py").write_text("the system's")
    (own := machine.layout.current / building._SITE / "lgpio.py").write_text("pip's")
    release = building.Release(releases / "1.0")
    building.add_pin_library(machine.layout, release, machine.layout.current)
    assert own.read_text() == "pip's"


def test_each_package_that_shows_an_extra_is_in_that_extra():
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"][
        "optional-dependencies"
    ]
    for package, extra in building.EXTRA_OF_PACKAGE.items():
        assert any(each.startswith(package) for each in extras[extra])


def test_it_turns_the_page_and_alerts_on_and_keeps_the_token(machine, monkeypatch, capfd):
    def install(**variables):
        with monkeypatch.context() as patch:
            for name, value in variables.items():
                patch.setenv(name, value)
            return machine.install("1.0"), "".join(capfd.readouterr())

    etc, url = machine.layout.etc, "https://ntfy.example/a?title=$x&y='1'"
    assert "http://127.0.0.1:8751/" in install(WEB="8751")[1]
    assert (etc / "environment").read_text() == ""
    assert "token" in install(WEB="0.0.0.0:9000", ALERT_URL=url)[1]
    assert "Nothing has changed" in install(WEB="0.0.0.0:9000", ALERT_URL=url)[1]
    variables = (etc / "environment").read_text()
    install(WEB="[::]:9000")
    assert (etc / "environment").read_text() == variables
    assert len(parse_environment(variables)["EARMARK_WEB_TOKEN"]) == 32
    config = load_config(str(etc / "earmark.toml"))
    assert (config.web.host, config.web.port, config.clips.enabled) == ("::", 9000, True)
    assert config.rules == load_config("vehicle").rules
    assert tomllib.loads((etc / "earmark.toml").read_text())["alerts"]["url"] == url
    wrongs = {"WEB": ("80", 'a":8751'), "ALERT_URL": ('https://a/"', "a"), "TRIAL_S": ("0", "1m")}
    for name, values in wrongs.items():
        for value in values:
            status, said = install(**{name: value})
            assert (status, name in said) == (1, True)


@pytest.mark.parametrize(
    ("choice", "words"), [("hom", "home"), ("none.tar", "Cannot read"), ("cut.tar", "damaged")]
)
def test_a_wrong_choice_changes_nothing(new_machine, tmp_path, monkeypatch, capfd, choice, words):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "cut.tar").write_bytes(b"bundle.json")
    assert new_machine(tmp_path).install("1.0", choice) == 1
    assert words in capfd.readouterr().err
    assert not (tmp_path / "opt").exists()
