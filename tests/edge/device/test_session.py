from types import SimpleNamespace
from unittest.mock import Mock

import numpy as np
import pytest
from msgspec.structs import replace

from earmark.audio.source import Block
from earmark.config.hours import Hours
from earmark.config.schema import ClipsConfig, Config
from earmark.detectors.base import BuildOptions
from earmark.detectors.lesson import Lesson
from earmark.detectors.loading import build_detector
from earmark.device.input_health import InputHealth
from earmark.device.session import Session
from earmark.device.speech_guard import guard_detector
from earmark.errors import ModelError
from earmark.events import EventUpdate
from earmark.inference.card import ClassRule
from earmark.inference.store import load_model
from earmark.pipeline import Pipeline
from earmark.settings.snapshot import DetectorSet

RATE_HZ = 16_000


class Scripted:
    """A model that hears a dog between two times, and reports its start as late as its rule."""

    name, labels, sample_rate_hz, max_delay_s = "scripted", ("dog",), RATE_HZ, 0.0

    def __init__(self, onset_s=1e9, offset_s=1e9, min_duration_s=0, fails_at_s=1e9):
        self.rules = (ClassRule("dog", min_gap_s=0, min_duration_s=min_duration_s),)
        onset, offset = round(onset_s * RATE_HZ), round(offset_s * RATE_HZ)
        self._due = [
            (onset + min_duration_s * RATE_HZ, EventUpdate("dog", 1, onset)),
            (offset, EventUpdate("dog", 1, onset, offset)),
        ]
        self._heard, self._fails_at = 0, fails_at_s * RATE_HZ

    def push(self, samples):
        before, self._heard = self._heard, self._heard + len(samples)
        if self._heard > self._fails_at:
            raise ModelError("It broke", "Send another.")
        return [update for at, update in self._due if before <= at < self._heard]

    def finish(self):
        raise ModelError("It broke at the end", "Send another.")


def set_of(*detectors):
    return DetectorSet(list(detectors), Hours(Config().hours))


class Run:
    """A session with the real speech guard."""

    def __init__(self, detector, **clips):
        config = Config(clips=ClipsConfig(enabled=True, **clips))
        self.guard, self.dispatcher, self.health = guard_detector(config), Mock(), InputHealth([])
        source = SimpleNamespace(name="test", rate_hz=RATE_HZ, live=False)
        parts = (set_of(detector), self.guard, source, self.dispatcher, self.health)
        self.session = Session(config, *parts)

    def hear(self, samples, block_s=1):
        for start in range(0, len(samples), block_s * RATE_HZ):
            self.session.hear(Block(samples[start : start + block_s * RATE_HZ, None]))

    @property
    def clips(self):
        """One for each end."""
        sent = [call.args for call in self.dispatcher.send.call_args_list]
        return [audio for queued, audio, *_ in sent if not queued.is_start]


def quiet(length_s):
    return np.random.default_rng(0).normal(0, 1e-3, length_s * RATE_HZ).astype(np.float32)


@pytest.mark.parametrize("talks", [True, False])
def test_speech_in_the_block_that_a_model_fails_on_is_kept_out_of_clips(speech, talks):
    run = Run(Scripted(1, fails_at_s=4.5), pre_roll_s=4)
    run.hear(quiet(4))
    with pytest.raises(ModelError):
        run.hear(speech[: 3 * RATE_HZ] if talks else quiet(3), block_s=3)
    run.session.switch(set_of(Scripted(1.5, 2)), failed=True)
    run.hear(quiet(5))
    assert [clip is None for clip in run.clips] == [talks, talks]
    assert run.health.report().clips_withheld == 2 * talks


def test_speech_that_ends_as_a_model_fails_does_not_withhold_clips_for_ever(speech):
    run = Run(Scripted(fails_at_s=3.5))
    with pytest.raises(ModelError):
        run.hear(speech[: 4 * RATE_HZ])
    run.session.switch(set_of(Scripted(8, 9)), failed=True)
    run.hear(quiet(12))
    assert [clip is None for clip in run.clips] == [False]


def test_a_model_that_fails_at_a_hole_ends_its_event_before_the_hole():
    run = Run(Scripted(2))
    run.hear(before := quiet(5))
    with pytest.raises(ModelError):
        run.session.hear(Block(quiet(1)[:, None], lost_frames=10 * RATE_HZ))
    run.session.switch(set_of(Scripted(3, 4)), failed=True)
    run.hear(after := quiet(8) / 2)
    np.testing.assert_array_equal(run.clips[0].samples, before)
    np.testing.assert_array_equal(run.clips[1].samples[:RATE_HZ], after[RATE_HZ : 2 * RATE_HZ])


def test_a_guard_that_fails_withholds_every_clip(monkeypatch):
    run = Run(Scripted(1))
    run.hear(quiet(4))
    monkeypatch.setattr(run.guard, "push", Scripted(fails_at_s=0).push)
    with pytest.raises(ModelError):
        run.hear(quiet(1))
    run.session.switch(set_of(Scripted(3, 4)), failed=True)
    run.hear(quiet(6))
    assert run.clips == [None, None]


@pytest.mark.parametrize("by_a_change", [False, True])
def test_a_clip_has_its_pre_roll_however_long_the_rules_wait(by_a_change):
    patient = Scripted(5, 45, min_duration_s=30)
    run = Run(Scripted() if by_a_change else patient, privacy=False)
    if by_a_change:
        run.hear(quiet(40))
        run.session.switch(set_of(patient))
    run.hear(samples := np.arange(50 * RATE_HZ, dtype=np.float32) / 2**20)
    np.testing.assert_array_equal(run.clips[0].samples, samples[3 * RATE_HZ : 23 * RATE_HZ])


def general(*classes, lesson=None):
    return build_detector(load_model("general"), BuildOptions(classes, "cpu", lesson=lesson))


@pytest.mark.slow
@pytest.mark.parametrize("lesson", [None, Lesson()], ids=["plain", "taught"])
@pytest.mark.parametrize("piece", [1_000, 50_000])
def test_shared_scores_give_what_a_detector_of_its_own_would(speech, scene, lesson, piece):
    own, leader = guard_detector(Config(clips=ClipsConfig(True))), general("siren", lesson=lesson)
    shared, alone = Pipeline([leader, leader.share_scores(own)], RATE_HZ), Pipeline([own], RATE_HZ)
    found = {shared: [], alone: []}
    for samples in (speech[: 3 * RATE_HZ], np.concatenate([scene, speech])):
        for pipeline, detections in found.items():
            for first in range(0, len(samples), piece):
                detections += pipeline.push(samples[first : first + piece])
            detections += pipeline.interrupt(777)
    assert len(found[alone]) >= 4
    assert [each for each in found[shared] if each.label == "speech"] == found[alone]


@pytest.mark.parametrize(
    ("models", "leader"),
    [
        (("general-lite",), "general"),
        (("general-lite", "general"), "general"),
        (("general-lite", "general-quick"), "general-quick"),
        (("music-loudness",), "general"),
    ],
)
def test_the_guard_is_the_best_speech_model_that_runs_anyway(speech, models, leader):
    guard = guard_detector(Config(models=models, clips=ClipsConfig(True)))
    assert build_detector(load_model(leader), BuildOptions(accelerator="cpu")).share_scores(guard)
    assert guard.push(0.03 * speech[: 3 * RATE_HZ])[0].onset_sample < RATE_HZ / 2


def test_only_the_same_network_is_followed():
    own, model = guard_detector(Config(clips=ClipsConfig(True))), load_model("general")
    other = model.with_card(replace(model.card, sha256=64 * "0"))
    assert not build_detector(other, BuildOptions(accelerator="cpu")).share_scores(own)
    assert not build_detector(load_model("music-loudness"), BuildOptions()).share_scores(own)


@pytest.mark.parametrize("talks", [True, False])
def test_beside_general_the_guard_runs_no_network_of_its_own(monkeypatch, speech, talks):
    run = Run(Scripted())
    run.hear(quiet(2))
    run.session.switch(set_of(general("siren"), Scripted(1, 3)))
    monkeypatch.setattr(run.guard, "push", Scripted(fails_at_s=0).push)
    run.hear(np.concatenate([speech[: 2 * RATE_HZ] if talks else quiet(2), quiet(3)]))
    assert [clip is None for clip in run.clips] == [talks]
    assert {call.args[0].label for call in run.dispatcher.send.call_args_list} == {"dog"}


@pytest.mark.parametrize("goes_on_with_general", [True, False])
def test_when_shared_scores_stop_only_that_moment_is_withheld(speech, goes_on_with_general):
    def detectors(dog):
        return set_of(*[general("siren")] * goes_on_with_general, dog)

    run = Run(Scripted(), pre_roll_s=0)
    run.session.switch(set_of(general("siren"), Scripted(1, fails_at_s=4.5)))
    with pytest.raises(ModelError):
        run.hear(quiet(5))
    run.session.switch(detectors(Scripted(2, 4)), failed=True)
    run.hear(quiet(6))
    run.session.switch(detectors(Scripted(3, 5)))  # the last one fails at its end
    run.hear(np.concatenate([quiet(3), speech[: 3 * RATE_HZ]]))
    assert [clip is None for clip in run.clips] == [True, False, True]


def test_a_guard_that_has_failed_follows_nobody(monkeypatch, speech):
    run = Run(Scripted())
    monkeypatch.setattr(run.guard, "push", Scripted(fails_at_s=0).push)
    with pytest.raises(ModelError):
        run.hear(quiet(1))
    run.session.switch(set_of(general("siren"), Scripted(9, 10)), failed=True)
    run.hear(np.concatenate([speech[: 2 * RATE_HZ], quiet(10)]))
    assert run.clips == [None]
