"""The levels of a session's events and minutes, and rules that demand a least one."""

import logging
from types import SimpleNamespace
from unittest.mock import Mock

import numpy as np
import pytest
from msgspec.structs import replace

from bench.levels import reference
from earmark.audio.source import Block
from earmark.config.hours import Hours
from earmark.config.schema import ClipsConfig, Config, InputConfig
from earmark.detectors.rules import LevelRule
from earmark.device import levels as levels_module
from earmark.device.input_health import InputHealth
from earmark.device.session import Session
from earmark.errors import ModelError
from earmark.events import EventUpdate
from earmark.inference.card import ClassRule
from earmark.service.meter import meter_lines
from earmark.settings.snapshot import DetectorSet, load_models_of

RATE_HZ = 8_000
SINE_DB = 3.01


class Scripted:
    """A model that hears one sound, and knows of each moment `late_s` after it."""

    name, sample_rate_hz, accelerator = "scripted", RATE_HZ, "cpu"

    def __init__(self, onset_s, offset_s, late_s=1, label="dog", fails_at_s=1e9, **least):
        self.labels, self.max_delay_s = (label,), late_s
        self.rules = (LevelRule(label, **least) if least else ClassRule(label),)
        self._onset, self._offset = round(onset_s * RATE_HZ), round(offset_s * RATE_HZ)
        self._known, self._fails_at = -late_s * RATE_HZ, (fails_at_s - late_s) * RATE_HZ

    @property
    def reached_samples(self):
        return {self.labels[0]: min(self._known, self._offset)}

    def push(self, samples):
        before, self._known = self._known, self._known + len(samples)
        if self._known > self._fails_at:
            raise ModelError("It broke", "Send another.")
        reached = self._onset + RATE_HZ // 2
        due = [
            (reached, EventUpdate(self.labels[0], 1, self._onset, reached_sample=reached)),
            (self._offset, EventUpdate(self.labels[0], 1, self._onset, self._offset)),
        ]
        return [update for at, update in due if before <= at < self._known]

    def finish(self):
        return []

    def scores(self):
        return {}


def tones(*parts):
    """Of 1 kHz. Each part is a length in seconds, and a level in dBFS."""
    gains = np.concatenate([np.full(round(s * RATE_HZ), 10 ** (db / 20)) for s, db in parts])
    return (gains * 2**0.5 * np.sin(np.pi / 4 * np.arange(len(gains)))).astype(np.float32)


class Run:
    def __init__(self, *detectors, calibration_db=None, slow=False, clips=False, **settings):
        own = InputConfig(calibration_db=calibration_db, **settings)
        self.config = Config(input=own, clips=ClipsConfig(enabled=clips, pre_roll_s=0.5))
        self.dispatcher, self.health, self._slow = Mock(), InputHealth([]), slow
        source = SimpleNamespace(name="test", rate_hz=RATE_HZ, live=False)
        parts = (self.set_of(*detectors), None, source, self.dispatcher, self.health)
        self.session, self.levels = Session(self.config, *parts), self.health.levels

    def set_of(self, *detectors):
        slow = frozenset(each.name for each in detectors if self._slow)
        return DetectorSet(list(detectors), Hours(self.config.hours), (), slow, self.config)

    def hear(self, samples, block_s=0.3):
        frames, size = samples.reshape(len(samples), -1), round(block_s * RATE_HZ)
        for start in range(0, len(frames), size):
            self.session.hear(Block(frames[start : start + size]))
        return self

    @property
    def sent(self):
        return [call.args[0] for call in self.dispatcher.send.call_args_list]

    @property
    def clips(self):
        calls = self.dispatcher.send.call_args_list
        return [call.args[1] for call in calls if not call.args[0].is_start]


@pytest.mark.parametrize(("late_s", "slow"), [(1, False), (20, False), (20, True)])
@pytest.mark.parametrize("block_s", [0.07, 8])
def test_an_event_has_the_levels_of_its_own_span_however_late_it_comes(late_s, slow, block_s):
    run = Run(Scripted(30, 34, late_s), calibration_db=100, slow=slow)
    run.hear(tones((27, -5), (3, -70), (2, -30), (2, -20), (30, -5)), block_s).session.pause()
    start, end = run.sent
    assert (start.level_dbfs, start.leq_dba, start.max_dba) == (-30, None, None)
    assert (end.level_dbfs, end.leq_dba, end.max_dba) == (-22.6, 80.4, 83.0)


@pytest.mark.parametrize("least", [{}, {"min_level_dbfs": -41}])
def test_a_bang_just_outside_an_event_is_not_counted_nor_one_just_inside_missed(least):
    """The onset and the offset both lie 1 ms before a line of the log's grid."""
    before = tones((0.993, -70), (0.005, -10), (1.002, -40), (3, -70))
    within = tones((1, -70), (0.993, -40), (0.005, -10), (3.002, -70))
    for samples, expected in ((before, [-40, -40]), (within, [-40, -32.2])):
        sent = Run(Scripted(0.999, 1.999, **least)).hear(samples).sent
        assert [each.level_dbfs for each in sent] == pytest.approx(expected, abs=0.11)


def test_without_a_calibration_there_is_no_weighted_level_even_while_the_page_asks():
    run = Run(Scripted(1, 2))
    assert run.levels.weighted_level() is None
    run.hear(tones((6, -30)))
    assert run.levels.weighted_level() == pytest.approx(-30 + SINE_DB, abs=0.06)
    assert [(x.level_dbfs, x.leq_dba, x.max_dba) for x in run.sent] == [(-30, None, None)] * 2
    run.session.pause()
    assert run.levels.weighted_level() is None


def test_the_weighting_stops_when_nobody_asks(monkeypatch):
    run = Run()
    run.levels.weighted_level()
    run.hear(tones((1, -30)))
    later_s = levels_module.uptime_s() + 11
    monkeypatch.setattr(levels_module, "uptime_s", lambda: later_s)
    assert run.hear(tones((1, -30))).levels.weighted_level() is None


@pytest.mark.parametrize(
    ("settings", "gains", "level_dbfs"),
    [
        ({}, [0, 1], -20),
        ({}, [1, -1], -20),
        ({}, [100], 20),
        ({"channel": 1}, [0.1, 1], -40),
        ({"microphones_m": ((-0.05, 0.0), (0.05, 0.0), ())}, [1, -1, 3], -20),
    ],
)
def test_mixing_changes_neither_an_events_level_nor_healths(settings, gains, level_dbfs):
    run = Run(Scripted(1, 2), **settings).hear(np.outer(tones((4, -20)), np.float32(gains)))
    assert [each.level_dbfs for each in run.sent] == [level_dbfs] * 2
    assert run.health.report().input_level_dbfs == level_dbfs


def test_a_gap_in_a_recording_does_not_lower_a_level():
    run = Run(Scripted(1, 7)).hear(tones((2, -20)))
    run.session.hear(Block(np.zeros((4 * RATE_HZ, 1), np.float32), is_gap=True))
    assert run.hear(tones((3, -20))).sent[1].level_dbfs == -20


def test_the_end_that_a_failed_model_owes_has_its_levels():
    run = Run(Scripted(1, 9, fails_at_s=4.5), calibration_db=100)
    with pytest.raises(ModelError):
        run.hear(tones((3, -40), (2, -20)), block_s=1)
    assert (run.sent[1].level_dbfs, run.sent[1].max_dba) == (-23.0, 83.0)


def test_minutes_leave_out_rests_and_follow_a_new_calibration():
    run = Run()
    run.hear(tones((70, -10)), block_s=7)
    assert run.levels.take_spans(with_unfinished=True) == []
    run.levels.keep_spans()
    run.hear(tones((80, -30)), block_s=7)
    run.health.is_paused = True
    for _ in range(10):
        run.session.hear(Block(tones((10, -5))[:, None], captured_at_s=0.0))
    run.health.is_paused = False
    run.session.hear(Block(tones((4, -40))[:, None], captured_at_s=0.0))
    run.config = replace(run.config, input=InputConfig(calibration_db=100))
    run.session.switch(run.set_of())
    run.hear(tones((2, -40)))
    spans = run.levels.take_spans()
    assert [x[1:] for x in spans] == [
        (60, -30, None, None),
        (20, -30, None, None),
        (4, -40, None, None),
    ]
    assert [x.start_uptime_s - spans[0].start_uptime_s for x in spans] == pytest.approx(
        [0, 60, 180]
    )
    assert [x[1:] for x in run.levels.take_spans(with_unfinished=True)] == [(2, -40, 63, 63)]
    assert run.levels.take_spans(with_unfinished=True) == []


def test_clipping_shows_on_the_meter_and_once_in_the_log(caplog):
    run = Run(calibration_db=100).hear(tones((1, -20)))
    assert meter_lines([run.health], 80, 1)[0].endswith(" -20 dBFS, 83 dB(A)")
    with caplog.at_level(logging.WARNING):
        run.hear(tones((1, 0)).clip(-1, 1))
    assert meter_lines([run.health], 80, 1)[0].endswith(" dB(A) clips")
    assert caplog.text.count("test clips") == 1


@pytest.mark.parametrize("least", [{"min_level_dbfs": -30}, {"min_level_dba": 73}])
@pytest.mark.parametrize(("level_dbfs", "count"), [(-31, 0), (-29, 2)])
@pytest.mark.parametrize("slow", [False, True])
def test_a_quiet_sound_gives_no_event_though_loud_ones_surround_it(least, level_dbfs, count, slow):
    run = Run(Scripted(2, 6, **least), calibration_db=100, slow=slow, clips=True)
    run.hear(tones((1.9, -5), (4.1, level_dbfs), (3, -5))).session.pause()
    assert (len(run.sent), len(run.clips)) == (count, count // 2)


def test_a_rumble_is_loud_in_dbfs_and_quiet_in_dba():
    rumble = (0.5 * np.sin(2 * np.pi * 40 * np.arange(5 * RATE_HZ) / RATE_HZ)).astype(np.float32)
    rules = {"min_level_dbfs": -20}, {"min_level_dbfs": -20, "min_level_dba": 65}
    runs = [Run(Scripted(1, 3, **each), calibration_db=100).hear(rumble) for each in rules]
    assert [len(run.sent) for run in runs] == [2, 0]


@pytest.mark.parametrize("block_s", [0.1, 8])
def test_a_sound_that_grows_is_reported_from_its_first_loud_second(block_s):
    run = Run(Scripted(2, 110, min_level_dbfs=-23), clips=True)
    run.hear(tones((100, -60)), block_s)
    assert not run.sent
    run.hear(tones((2, -20)), block_s)
    (start,) = run.sent
    run.hear(tones((10, -20)), block_s)
    _, end = run.sent
    assert (end.id, end.onset_s) == (start.id, start.onset_s)
    assert end.offset_s - end.onset_s == pytest.approx(10.5, abs=0.02)
    assert (start.level_dbfs, end.level_dbfs) == (-23, -20.2)
    assert run.clips[0].onset_s == pytest.approx(0.5)
    assert run.clips[0].samples[2 * RATE_HZ :].std() == pytest.approx(0.1, rel=0.01)


def test_a_sound_that_is_loud_enough_only_as_a_whole_is_reported_at_its_end():
    run = Run(Scripted(1, 2.2, min_level_dbfs=-26.5))
    # Its first half second is at -27, and no second holds both of its loud moments.
    run.hear(tones((1, -60), (0.1, -20), (1, -60), (0.1, -17), (3, -60)))
    assert [(each.is_start, each.level_dbfs) for each in run.sent] == [(True, -26), (False, -26)]


@pytest.mark.parametrize(("speech_until_s", "is_withheld"), [(4, True), (1.6, False)])
def test_speech_that_is_too_quiet_to_report_still_keeps_clips_private(speech_until_s, is_withheld):
    listener = Scripted(1, speech_until_s, label="Speech", min_level_dbfs=-10)
    listener.name = "classifier"
    run = Run(listener, Scripted(4, 5), clips=True).hear(tones((8, -40)))
    assert [each.label for each in run.sent] == ["dog"] * 2
    assert (run.clips[0] is None) == is_withheld


def test_quiet_speech_whose_model_fails_does_not_withhold_clips_for_ever():
    run = Run(Scripted(1, 9, label="speech", fails_at_s=3.5, min_level_dbfs=-10), clips=True)
    with pytest.raises(ModelError):
        run.hear(tones((4, -40)))
    run.session.switch(run.set_of(Scripted(4, 5)), failed=True)
    assert run.hear(tones((8, -40))).clips[0] is not None


def test_a_real_model_gives_the_same_levels_whatever_the_blocks(scene):
    config = Config(input=InputConfig(calibration_db=110), accelerator="cpu")
    (detectors,), found = load_models_of(config).detector_sets, []
    for size in (999, 65_536):
        dispatcher, source = Mock(), SimpleNamespace(name="test", rate_hz=16_000, live=False)
        session = Session(config, detectors, None, source, dispatcher, InputHealth([]))
        for first in range(0, len(scene), size):
            session.hear(Block(scene[first : first + size, None]))
        session.pause()
        sent = [call.args[0] for call in dispatcher.send.call_args_list]
        found.append([(x.label, x.level_dbfs, x.leq_dba, x.max_dba) for x in sent])
    assert found[0] == found[1]
    assert len(sent) == 6
    origin_s = session._clock.uptime_at_s(0)
    for end in (each for each in sent if not each.is_start):
        onset_s, last = end.onset_s - origin_s, round((end.offset_s - origin_s) * 16_000)
        expected = np.add(reference(scene[:last].astype(float), 16_000, onset_s), 110)
        assert (end.leq_dba, end.max_dba) == pytest.approx(expected, abs=0.2)
        own = scene[round(onset_s * 16_000) : last]
        assert end.level_dbfs == pytest.approx(20 * np.log10(own.std()), abs=0.1)
