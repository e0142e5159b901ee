import numpy as np
import pytest
import soxr
from hypothesis import given, settings
from hypothesis import strategies as st

import earmark
from earmark.config.loading import load_config
from earmark.detectors.base import BuildOptions
from earmark.detectors.loading import build_detector, load_detectors, load_models
from earmark.inference.store import load_model
from earmark.pipeline import Pipeline
from helpers import assert_same_events, smoke_alarm, tune

TIMES_S = np.arange(12 * 16_000) / 16_000
HISS = np.random.default_rng(0).normal(0, 1, len(TIMES_S))


def hum(mains_hz, harmonics):
    return sum(np.sin(2 * np.pi * mains_hz * k * TIMES_S) / k for k in range(1, harmonics + 1))


NOT_SOUNDS = {
    "silence": 0 * HISS,
    "dc": 0 * HISS + 0.4,
    "dc with noise": 0.4 + 0.001 * HISS,
    "faint hiss": 0.0003 * HISS,
    "hiss": 0.02 * HISS,
    "loud hiss": 0.25 * HISS,
    "50 Hz": 0.3 * hum(50, 1),
    "60 Hz hum": 0.1 * hum(60, 8),
    "50 Hz buzz": 0.03 * hum(50, 30) + 0.001 * HISS,
    "clipped hiss": np.clip(10 * HISS, -1, 1),
    "clipped hum": np.clip(5 * hum(50, 1), -1, 1),
    "stuck at full scale": 0 * HISS + 1,
}

GENERALS = ("general", "general-lite", "general-quick")
LISTENING = (*GENERALS, "music-loudness")


@pytest.fixture(scope="module")
def detectors():
    return [earmark.load_detector(name, accelerator="cpu") for name in LISTENING]


def hear(detectors, pieces, rate_hz=16_000):
    pipeline = Pipeline(detectors, rate_hz)
    detections = [f for piece in pieces for f in pipeline.push(piece.astype(np.float32))]
    detections += pipeline.interrupt()
    return sorted(detections, key=lambda f: (f.onset_s, f.label, f.offset_s or 0))


@pytest.mark.parametrize("model", GENERALS)
def test_the_demo_scene_is_heard(scene_wav, model):
    assert_same_events(earmark.detect_file(scene_wav, model))
    horns = earmark.detect_file(scene_wav, model, classes=["horn"])
    assert [event.label for event in horns] == ["horn"]


@pytest.mark.parametrize("model", GENERALS[:2])
def test_a_smoke_alarm_is_an_alarm_too_and_no_horn_and_no_mark_can_hold_it(model):
    detector = earmark.load_detector(model, accelerator="cpu")
    samples = (0.1 * smoke_alarm(TIMES_S[:80_000]) + 0.002 * HISS[:80_000]).astype(np.float32)
    assert {each.label for each in hear([detector], [samples])} == {"smoke_alarm", "alarm"}
    assert [rule.label for rule in detector.rules if rule.always_reported] == ["smoke_alarm"]


@pytest.mark.parametrize("model", GENERALS[:2])
def test_an_alarm_clock_is_no_smoke_alarm_wherever_it_falls_in_a_step(scene, model):
    detector = earmark.load_detector(model, accelerator="cpu")
    for late_samples in range(0, 5_120, 1_000):
        heard = hear([detector], [scene[:late_samples], 0.7 * scene])
        assert {each.label for each in heard} == {"siren", "horn", "alarm"}


def test_the_lite_model_has_the_same_classes_in_a_megabyte():
    general, lite, _ = map(load_model, GENERALS)
    assert lite.card.labels == general.card.labels
    lite_sources, sources = ({x.source for x in m.card.provenance.data} for m in (lite, general))
    assert set() < lite_sources <= sources
    assert len(lite.content) <= 10**6


def test_the_vehicle_profile_raises_each_warning_within_half_a_second_of_audio(scene):
    config = load_config("vehicle")
    models = load_models(config.models, config)
    (detector,) = load_detectors(models, BuildOptions(config.classes, "cpu"), config.rules)
    heard_s = {}
    for end in range(160, len(scene), 160):
        for update in detector.push(scene[end - 160 : end]):
            heard_s.setdefault(update.label, end / 16_000)
    onsets_s = {"siren": 1.5, "horn": 9.1, "alarm": 13}
    delays_s = [heard_s[label] - onset_s for label, onset_s in onsets_s.items()]
    assert all(0 < delay_s <= 0.5 for delay_s in delays_s), delays_s


@pytest.mark.slow
@pytest.mark.parametrize("name", NOT_SOUNDS)
def test_a_dead_or_noisy_input_yields_nothing(detectors, name):
    assert hear(detectors, [NOT_SOUNDS[name]]) == []


@pytest.mark.slow
@settings(max_examples=8)
@given(st.sampled_from([16_000, 44_100]), st.sampled_from([61, 512, 5_121, 70_001]))
def test_events_do_not_depend_on_the_block_size(detectors, scene, rate_hz, block_samples):
    samples = soxr.resample(np.concatenate([scene[:112_000], tune(5)]), 16_000, rate_hz)
    whole = hear(detectors, [samples], rate_hz)
    assert {detection.model for detection in whole} == set(LISTENING)
    pieces = np.split(samples, range(block_samples, len(samples), block_samples))
    assert hear(detectors, pieces, rate_hz) == whole


@pytest.mark.slow
@pytest.mark.parametrize("number", range(len(GENERALS)), ids=GENERALS)
def test_music_goes_to_the_background_under_speech(detectors, speech, number):
    detectors = [detectors[number], detectors[-1]]
    talk = np.resize(speech, 12 * 16_000)
    ducked = tune(12) * 0.25 * talk.std() / tune(12).std()
    ends = [f for f in hear(detectors, [tune(12), talk + ducked, talk]) if f.offset_s]

    def heard_at(time_s):
        return {f.label for f in ends if f.onset_s <= time_s < f.offset_s}

    assert heard_at(6) == {"music", "fg-music"}
    assert heard_at(18) >= {"speech", "bg-music"}
    assert heard_at(32) == {"speech"}


def test_times_stay_right_after_lost_audio(detectors, scene):
    pipeline = Pipeline(detectors[:1], 16_000)
    detections = pipeline.push(scene[:64_000]) + pipeline.interrupt(skipped_samples=64_000)
    detections += pipeline.push(scene[128_000:]) + pipeline.interrupt()
    expected = [("siren", 1.5, 4), ("horn", 9.1, 10.3), ("alarm", 13, 16.5)]
    assert_same_events([f for f in detections if f.offset_s], [earmark.Event(*e) for e in expected])


@pytest.mark.parametrize("samples", [np.zeros((9, 2)), np.zeros(9, np.int16), np.full(9, np.nan)])
def test_samples_of_the_wrong_kind_are_refused(detectors, samples):
    with pytest.raises(earmark.EarmarkError, match="flat array of finite floats"):
        detectors[0].push(samples)


@pytest.mark.parametrize("model", GENERALS)
def test_files_take_many_steps_a_call_and_give_the_same_updates(scene, model):
    live, batch = (
        build_detector(load_model(model), BuildOptions((), "cpu", x)) for x in (False, True)
    )
    assert batch.max_delay_s > live.max_delay_s + 2
    for samples in (scene, scene[:70_001]):
        assert batch.push(samples) + batch.finish() == live.push(samples) + live.finish()
