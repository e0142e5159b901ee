import contextlib
import re
import tempfile
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace

from earmark.config.loading import _all_keys, load_config, profile_names
from earmark.device.setup import device_setup
from earmark.errors import SettingError
from earmark.options import config_from
from earmark.settings.snapshot import load_models_of
from helpers import ROOT

CLEAN = 'device_id = "café"\n[broker]\nurl = "mqtt://pi"\n[rules.siren]\nthreshold = 0.7\n'


def load(folder, text, encoding="utf-8"):
    (folder / "a.toml").write_bytes(text.encode(encoding))
    return load_config(str(folder / "a.toml"))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le"])
def test_a_file_as_notepad_saves_it_reads_as_the_clean_one(tmp_path, encoding):
    saved = (
        CLEAN.replace("\n", "\r\n").replace("broker", "Broker").replace("device_id", "Device-ID")
    )
    assert load(tmp_path, CLEAN.replace(" = ", "\xa0=\xa0")) == load(tmp_path, CLEAN)
    assert load(tmp_path, saved, encoding) == load(tmp_path, CLEAN)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("clases = []", "'clases'. Did you mean 'classes'"),
        ("[broker]\nusrname = 'a'", "'broker.usrname'. Did you mean 'broker.username'"),
        ("[clip]", "Did you mean 'clips'"),
        ("url = 'a'", "Did you mean 'broker.url'? It goes under [broker]"),
        ("[broker]\ndevice_id = 'a'", "above the first [section]"),
        ("broker = 'mqtt://pi'", "is a section"),
        ("[rules.dog]\ntreshold = 0.5", "Did you mean 'rules.dog.threshold'"),
        ("[rules.dog]\nthreshold = 50", "rules.dog.threshold is wrong"),
        ("[rules.dog]\nthreshold = nan", "rules.dog.threshold is wrong"),
        ("[clips]\nenabled = 'yes'", "clips.enabled is wrong: Expected bool"),
        ("accelerator = 'tpu'", "accelerator is wrong"),
        ("classes = []\nClasses = []", "twice"),
        ("[input]\nchannel = 3\nchannel_count = 2", "above channel_count"),
        ('[input]\nname = "a\\nb"', "input.name is wrong"),
        ("input.rtsp_transport = 'http'", "Choose from: tcp, udp"),
        ("input.microphones_turn_deg = 90", "needs microphones_m"),
        ("alerts.command_on = 'end'", "as a list, in brackets"),
        ("format_version = 2", "Upgrade"),
        ("a = \u201cb\u201d", "straight quotes"),
        ("classes = ['sirn']", "Did you mean 'siren'"),
        ("[rules.sirn]", "Did you mean 'siren'"),
        ("[rules.dog]\nthreshold = 0.2\nhold_threshold = 0.3", "above its threshold"),
        ("models = ['music-loudness']\n[rules.fg-music]\nthreshold = 0.5", "no thresholds"),
        ("models = ['general', 'general']", "Two models"),
        ("classes = ['dog']\n[alerts]\nclasses = ['horn']", "alerts.classes"),
        ("[alerts]\ncommand = ['echo hello']", "No shell"),
        ("[[alerts]]\nurgency = 'urgnet'", "Did you mean 'urgent'"),
        ("[[alerts]]\nurgency = 'urgent'\nclasses = ['smoke']", "alerts.classes"),
        ("[[alerts]]\ncooldown_s = -1", "cooldown_s"),
        ("[[alerts]]\n[[alerts]]\nhours = ['night']", "In alert 2: alerts.hours"),
        ("[[alerts]]\ninputs = ['hall']", "has no name"),
        ("input.name = 'hall'\n[[alerts]]\ninputs = ['hal']", "Did you mean 'hall'"),
        ("[[alerts]]\n[alerts]", "double brackets"),
        ("alerts = ['ntfy://a']", "double brackets"),
    ],
)
def test_a_mistake_is_named_with_its_fix(tmp_path, text, message):
    with pytest.raises(SettingError, match=re.escape(message)):
        device_setup(config := load(tmp_path, text)), load_models_of(config)


@given(
    st.sampled_from(_all_keys()),
    st.sampled_from(["1", "-1.5", "''", "'a'", "[]", "[1]", "{a=1}", "true"]),
)
def test_any_value_is_taken_or_refused(key, value):
    with tempfile.TemporaryDirectory() as folder, contextlib.suppress(SettingError):
        assert load(Path(folder), f"{key} = {value}").format_version == 1


def test_a_choice_may_be_in_any_letter_case(tmp_path):
    config = load(tmp_path, "accelerator = 'EdgeTPU'\ninput.rtsp_transport = 'UDP '")
    assert (config.accelerator, config.input.rtsp_transport) == ("edgetpu", "udp")


def test_a_cameras_ca_file_starts_at_the_file_and_its_address_is_kept(tmp_path):
    settings = load(tmp_path, "[input]\nsource = 'rtsps://me:pw@cam/a'\nca_file = 'c'").input
    assert (settings.source, settings.ca_file) == ("rtsps://me:pw@cam/a", str(tmp_path / "c"))


def test_paths_start_at_the_file_and_flags_win(tmp_path):
    load(tmp_path, "state_dir = 's'\nmodels = ['general', 'm']\n[broker]\nurl = 'a'\nca_file = 'c'")
    config = config_from(str(tmp_path / "a.toml"), broker="b", models=(), device_id=None)
    assert (config.state_dir, config.broker.ca_file) == (str(tmp_path / "s"), str(tmp_path / "c"))
    assert (config.models, config.broker.url) == (("general", str(tmp_path / "m")), "b")


@pytest.mark.parametrize("name", ["bioacoustic", "vehicle", "home", "broadcast", "coral"])
def test_a_profile_works_with_its_comments_switched_on_too(tmp_path, name):
    assert name in profile_names()
    text = (ROOT / f"firmware_configs/{name}.toml").read_text()
    switched_on = re.sub(r"(?m)^# (\[+\w+\]+|\w+ = .*)$", r"\1", text)
    assert load(tmp_path, switched_on).broker.url
    config = load_config(name)
    if name == "coral":
        config = replace(config, accelerator="cpu", models=("general",))
    assert set(load_models_of(config).labels) >= set(config.classes)


def test_a_downloaded_models_name_is_a_path_only_if_such_a_file_is_there(tmp_path):
    text = "models = ['yamnet']\n[[inputs]]\nname = 'a'\nmodels = ['yamnet']"
    config = load(tmp_path, text)
    assert config.models == config.inputs[0].models == ("yamnet",)
    (tmp_path / "yamnet.tflite").touch()
    assert load(tmp_path, text).models == (str(tmp_path / "yamnet"),)


def test_what_is_urgent(tmp_path):
    def urgent(config):
        return set(load_models_of(config).urgent_labels)

    home = load_config("home")
    assert urgent(home) == set(home.all_alerts[0].classes)
    assert urgent(replace(home, classes=("dog", "scream"))) == {"scream"}
    text = """
        classes = ["smoke_alarm", "siren", "baby_cry", "dog"]
        alerts = [
            { classes = ["baby_cry"], Urgency = "Urgent" },
            { classes = ["siren"], urgency = "normal" },
            { urgency = "low" },
        ]
    """
    assert urgent(load(tmp_path, text)) == {"smoke_alarm", "baby_cry"}


def test_the_manual_lists_every_setting():
    manual = (ROOT / "docs/configuration.md").read_text()
    assert [
        key for key in _all_keys() if f"`{key}`" not in manual and f"`{key}." not in manual
    ] == []


def test_the_manuals_inputs_and_the_profiles_species_load(tmp_path):
    manual = (ROOT / "docs/configuration.md").read_text().partition("### Several inputs")[2]
    loaded = load_models_of(load(tmp_path, manual.split("```")[1].removeprefix("toml")))
    assert [(each.input, len(each.labels)) for each in loaded.classes] == [
        *[("porch", 2), ("nursery", 1), ("garden", 6_522)]
    ]
    profile = (ROOT / "firmware_configs/bioacoustic.toml").read_text()
    turned_on = re.sub(r'# (?="birdnet",|models = )', "", profile)
    assert {"frog", "Eurasian Blackbird"} < set(load_models_of(load(tmp_path, turned_on)).labels)
