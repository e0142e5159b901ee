import re

import msgspec
import pytest

from earmark.config.schema import Config
from earmark.errors import SettingError
from earmark.messages.commands import Settings
from earmark.settings.owner import SettingsOwner
from earmark.settings.snapshot import load_models_of
from earmark.settings.stored import State
from earmark.web.device.setting_changes import Change, apply_change
from earmark.web.device.settings import settings_view

HOUSE = """
models = ["general-lite"]
classes = ["dog", "glass_break"]
rules.dog.threshold = 0.9
web.port = 0
hours = { listen = ["22:00 to 06:00"], latitude = 52.0, longitude = 1.0 }
[[inputs]]
name = "porch"
[[inputs]]
name = "nursery"
classes = ["baby_cry", "dog"]
rules.dog.threshold = 0.5
"""


@pytest.fixture(scope="module")
def loaded():
    return load_models_of(msgspec.toml.decode(HOUSE, type=Config))


@pytest.fixture
def owner(loaded, tmp_path):
    return SettingsOwner(loaded, load_models_of, tmp_path, ["device/a"])


def change(owner, **fields):
    return apply_change(owner, msgspec.convert(fields, Change))


def by_input(owner, key):
    return [each[key] for each in settings_view(owner)["inputs"]]


def dog_thresholds(owner):
    return [each["dog"] for each in by_input(owner, "thresholds")]


def test_a_change_to_one_input_touches_nothing_else_and_outlives_a_restart(owner, loaded, tmp_path):
    change(owner, inputs={"porch": {"listens_for": {"siren": True}, "thresholds": {"dog": 0.85}}})
    assert by_input(owner, "listened_for") == [["siren", "glass_break", "dog"], ["baby_cry", "dog"]]
    change(owner, inputs={"nursery": {"listens_for": {"baby_cry": False}}})
    restarted = SettingsOwner(loaded, load_models_of, tmp_path)
    assert by_input(restarted, "listened_for") == [["siren", "glass_break", "dog"], ["dog"]]
    assert dog_thresholds(restarted) == [0.85, 0.5]


def test_undo_takes_back_only_its_own_change(owner):
    before = change(owner, inputs={"porch": {"thresholds": {"dog": 0.7}}})
    after = owner.page
    change(owner, inputs={"nursery": {"thresholds": {"dog": 0.6}}})
    apply_change(owner, Change(undo=(before, after)))
    assert dog_thresholds(owner) == [0.9, 0.6]
    before = change(owner, resets=True)
    assert dog_thresholds(owner) == [0.9, 0.5]
    apply_change(owner, Change(undo=(before, owner.page)))
    assert dog_thresholds(owner) == [0.9, 0.6]


def test_an_operators_classes_beat_the_pages(owner):
    change(owner, inputs={"porch": {"listens_for": {"siren": True}}})
    built = owner.build(State(layers={"device/a": Settings(("horn",))}))
    assert [each.classes for each in built.input_configs] == [("horn",), ("baby_cry", "dog")]


def test_always_is_accepted_and_a_cleared_place_stays_clear(owner):
    change(owner, hours=["Always"], place=[None, None])
    assert msgspec.structs.astuple(owner.current.config.hours) == ((), None, None)
    change(owner, place=[10, 0])
    assert msgspec.structs.astuple(owner.current.config.hours) == ((), 10, 0)


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"hours": ["soon"]}, "^Listen has the span 'soon'"),
        ({"hours": ["sunrise to sunset"], "place": [None, None]}, "Set the latitude and the long"),
        ({"place": [52, None]}, "or neither"),
        ({"place": [91, 0]}, "-90 to 90"),
        ({"inputs": {"porch": {"thresholds": {"dog": 1}}}}, "threshold of dog is 1"),
        ({"inputs": {"porch": {"listens_for": {"sirn": True}}}}, "Did you mean"),
        ({"inputs": {"porch": {"listens_for": {"dog": False, "glass_break": False}}}}, "No class"),
        ({"inputs": {"porch": {"min_level_dbfs": {"dog": 40}}}}, "least level of dog is 40"),
        ({"inputs": {"attic": {}}}, "an input of this device"),
    ],
)
def test_a_refusal_is_in_the_pages_words_and_changes_nothing(owner, loaded, fields, words):
    with pytest.raises(SettingError, match=words) as refusal:
        change(owner, **fields)
    assert not re.search(r"hours\.\w", str(refusal.value))
    assert owner.current is loaded


def test_a_calibration_is_one_inputs_and_outlives_a_restart_and_a_reset(owner, loaded, tmp_path):
    before = change(owner, inputs={"nursery": {"calibration_db": 118.5}})
    after = owner.page
    change(owner, resets=True)
    restarted = SettingsOwner(loaded, load_models_of, tmp_path)
    assert by_input(restarted, "calibration_db") == [None, 118.5]
    apply_change(owner, Change(undo=(before, after)))
    assert by_input(owner, "calibration_db") == [None, None]


def test_a_release_without_levels_still_reads_the_other_settings(owner, loaded, tmp_path):
    levels = {"calibration_db": 120, "min_level_dba": {"dog": 55}, "min_level_dbfs": {"dog": -60}}
    change(owner, inputs={"porch": {"thresholds": {"dog": 0.7}, **levels}})
    rule = by_input(SettingsOwner(loaded, load_models_of, tmp_path), "rules")[0]["dog"]
    assert (rule.threshold, rule.min_level_dba, rule.min_level_dbfs) == (0.7, 55, -60)
    stored = msgspec.json.decode((tmp_path / "page-settings.json").read_bytes())
    assert (stored["format_version"], list(stored["settings"])) == (2, ["inputs"])
    assert stored["settings"]["inputs"]["porch"]["rules"]["dog"]["threshold"] == 0.7
    assert "level" not in str(stored["settings"])
