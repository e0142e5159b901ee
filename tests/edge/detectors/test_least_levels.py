"""Least levels, from every place that can set one, with real models."""

import json
import logging
import subprocess
import sys

import msgspec
import numpy as np
import pytest
import soundfile
from click.testing import CliRunner

import earmark
from earmark.cli.detect import detect
from earmark.config.inputs import with_rules
from earmark.config.schema import ClipsConfig, Config, NamedInputConfig, RuleConfig
from earmark.demo.sounds import RATE_HZ, make_scene
from earmark.detectors.privacy import guard_model
from earmark.detectors.rules import LevelRule, has_least_levels, with_changes
from earmark.errors import SettingError
from earmark.events import Event
from earmark.inference.store import load_model
from earmark.messages.commands import Settings, flatten, unflatten
from earmark.options import parse_rules
from earmark.pipeline import find_events
from earmark.recordings.inputs import open_recording
from earmark.settings.snapshot import load_models_of
from earmark.survey.detecting import Job
from earmark.survey.work import Item
from helpers import earmark as command
from helpers import invoke, table_events, tune

LEAST = {"siren": {"min_level_dbfs": -25}}


@pytest.fixture(scope="module")
def sirens(tmp_path_factory):
    """A faint siren, and then one that is faint until 15 s."""
    samples = make_scene([Event("siren", 1, 5), Event("siren", 9, 21)], 23)
    samples[: 15 * RATE_HZ] *= 0.1
    soundfile.write(path := tmp_path_factory.mktemp("levels") / "a.wav", samples, RATE_HZ, "FLOAT")
    return path, samples


@pytest.fixture(scope="module")
def grown(sirens):
    (event,) = earmark.detect_file(sirens[0], classes=["siren"], accelerator="cpu", rules=LEAST)
    return event


def test_a_file_loses_its_faint_siren_and_the_faint_part_of_another(sirens, grown):
    faint, whole = earmark.detect_file(sirens[0], classes=["siren"], accelerator="cpu")
    assert faint.offset_s < 6 < whole.onset_s < 11
    assert 14 < grown.onset_s < 15
    assert grown.offset_s == whole.offset_s


@pytest.mark.parametrize("count", [1, 230])
def test_a_stream_gives_the_same_event_and_starts_it_soon(sirens, grown, count):
    detector, heard = earmark.load_detector(classes=["siren"], accelerator="cpu", rules=LEAST), []
    for number, block in enumerate(np.array_split(sirens[1], count)):
        heard += [(number / 10, update) for update in detector.push(block)]
    (started_s, start), (_, end) = heard + [(23, update) for update in detector.finish()]
    assert end.to_event(RATE_HZ) == grown
    assert start.onset_sample == end.onset_sample
    assert started_s < 17


def test_detect_takes_a_least_level_from_a_flag(sirens, grown):
    text = invoke(detect, sirens[0], "--classes=siren", "--threshold", "min_level_dbfs=-25")
    (event,) = table_events(text)
    assert (event.onset_s, event.offset_s) == pytest.approx(
        (grown.onset_s, grown.offset_s), abs=1e-3
    )


@pytest.mark.slow
def test_run_gives_the_same_event(sirens, grown):
    flags = ("--classes=siren", "--threshold", "siren.min_level_dbfs=-25")
    start, end = map(json.loads, command("run", "--input", sirens[0], *flags).stdout.splitlines())
    onset, offset = (np.datetime64(end[key][:-1]) for key in ("onset", "offset"))
    assert (offset - onset).astype(int) / 1e3 == pytest.approx(
        grown.offset_s - grown.onset_s, abs=2e-3
    )
    assert -25 <= start["level_dbfs"] < end["level_dbfs"]


def test_a_job_keeps_a_level_in_dba_by_its_calibration_and_its_journal_notices(sirens):
    rules = {"siren": RuleConfig(min_level_dba=75)}
    jobs = [
        Job((load_model("general"),), ("siren",), "cpu", rules=rules, calibration_db=each)
        for each in (60, 100, 130)
    ]
    assert [len(job(Item(sirens[0], "a.wav")).events) for job in jobs] == [0, 1, 2]
    other = Job(
        jobs[0].models,
        ("siren",),
        "cpu",
        rules={"siren": RuleConfig(min_level_dba=76)},
        calibration_db=60,
    )
    assert len({job.fingerprint for job in (*jobs, other)}) == 4


def test_a_level_in_dba_is_refused_without_a_calibration(sirens):
    rules = {"siren": {"min_level_dba": 50}}
    with pytest.raises(SettingError, match=r"siren has a min_level_dba.*calibration_db"):
        earmark.load_detector(rules=rules)
    result = CliRunner().invoke(detect, [str(sirens[0]), "--threshold", "siren.min_level_dba=50"])
    assert "no calibration" in str(result.exception)


@pytest.mark.parametrize(
    "arguments",
    [{"rules": {"dog": {"min_level": 1}}}, {"rules": {"dog": 0.5}}, {"calibration_db": np.nan}],
)
def test_the_api_refuses_bad_rules(arguments):
    with pytest.raises(SettingError, match="cannot be used"):
        earmark.load_detector(**arguments)


@pytest.mark.parametrize(
    ("own", "is_refused"),
    [
        ({}, True),
        ({"calibration_db": 110.0}, False),
        ({"classes": ("siren",)}, False),
        ({"rules": {"dog": RuleConfig(min_level_dba=0)}}, False),
    ],
)
def test_each_input_that_a_level_in_dba_binds_needs_its_own_calibration(own, is_refused):
    inputs = NamedInputConfig(name="yard", calibration_db=120), NamedInputConfig(name="hall", **own)
    config = Config(inputs=inputs, rules={"dog": RuleConfig(min_level_dba=50)}, accelerator="cpu")
    if is_refused:
        with pytest.raises(SettingError, match="the input 'hall' has no calibration"):
            load_models_of(config)
    else:
        sets = load_models_of(config).detector_sets
        assert [has_least_levels(x.detectors[0].rules) for x in sets] == [
            True,
            "calibration_db" in own,
        ]


def least_of(rules, name="general"):
    classes = with_changes(load_model(name).card, rules).classes
    return {rule.label: rule.min_level_dbfs for rule in classes if isinstance(rule, LevelRule)}


@pytest.mark.parametrize("every", ["*", "general"])
def test_only_its_own_rule_can_silence_a_class_that_is_always_reported(every, caplog):
    below = Config(
        rules=parse_rules(["smoke_alarm=0.9", "dog.min_level_dbfs=-20"]), accelerator="cpu"
    )
    config = with_rules(below, parse_rules([f"{every}.min_level_dbfs=-40"]))
    least = least_of(config.rules)
    assert (least["dog"], least["siren"]) == (-40 if every == "*" else -20, -40)
    assert "smoke_alarm" not in least
    with caplog.at_level(logging.INFO):
        load_models_of(config)
    assert "smoke_alarm is reported at any level" in caplog.text
    config = with_rules(config, parse_rules(["smoke_alarm.min_level_dbfs=-60"]))
    assert least_of(config.rules)["smoke_alarm"] == -60


def test_a_model_without_thresholds_keeps_a_least_level(tmp_path):
    samples = tune(24)
    samples[: 12 * RATE_HZ] *= 0.1
    soundfile.write(path := tmp_path / "a.wav", samples, RATE_HZ)
    rules = {"*": {"min_level_dbfs": -30}}
    assert earmark.detect_file(path, "music-loudness")[0].onset_s < 3
    assert 11 <= earmark.detect_file(path, "music-loudness", rules=rules)[0].onset_s < 12


def test_quiet_speech_still_counts_for_privacy(speech, tmp_path):
    rules, spoken = {"*": RuleConfig(min_level_dbfs=0)}, []
    guard = guard_model(Config(rules=rules, clips=ClipsConfig(True)))
    assert not has_least_levels(guard.card.classes)
    soundfile.write(path := tmp_path / "a.wav", speech[: 4 * RATE_HZ], RATE_HZ)
    detectors = Job((load_model("general"),), ("speech",), "cpu", rules=rules).detectors()
    assert find_events(open_recording(path), detectors, spoken=spoken) == []
    assert {event.label for event in spoken} == {"speech"}


def test_a_command_holds_only_the_levels_that_are_set():
    settings = Settings(rules=parse_rules(["dog=0.7", "siren.min_level_dbfs=-40"]))
    sent = json.loads(msgspec.json.encode(settings))["rules"]
    assert [key for rule in sent.values() for key in rule if "level" in key] == ["min_level_dbfs"]
    assert unflatten(flatten(settings)) == settings


@pytest.mark.slow
def test_a_file_without_a_least_level_imports_nothing_that_measures(scene_wav):
    script = "import earmark, sys; earmark.detect_file(sys.argv[1]); print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", script, scene_wav], text=True).split()
    assert "earmark.pipeline" in modules
    assert [
        x for x in modules if x.startswith("earmark") and ("level" in x or "weighting" in x)
    ] == []


def test_detect_takes_its_calibration_from_the_config(sirens, tmp_path):
    (config := tmp_path / "a.toml").write_text("input.calibration_db = 100")
    flags = ("--config", config, "--classes=siren", "--threshold", "siren.min_level_dba=75")
    (event,) = table_events(invoke(detect, sirens[0], *flags))
    assert 14 < event.onset_s < 15
