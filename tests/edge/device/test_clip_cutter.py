import numpy as np
import pytest
import soundfile
import soxr
from hypothesis import given
from hypothesis import strategies as st

from earmark import detect_file
from earmark.config.schema import ClipsConfig
from earmark.demo.sounds import make_scene, to_wav
from earmark.detection import Detection
from earmark.device.clip_cutter import ClipCutter
from earmark.events import Event
from helpers import copy_model
from rig.device import Device

pytestmark = pytest.mark.slow

SPAN = st.tuples(st.integers(0, 60), st.integers(1, 40))


@given(SPAN, st.one_of(st.none(), SPAN), st.integers(0, 6))
def test_a_clip_is_the_right_audio_and_never_overlaps_speech(event, talk, delay_s):
    """Each sample holds its own time. Speech is reported 2 s late, and the event `delay_s`."""
    config = ClipsConfig(enabled=True, pre_roll_s=2, post_roll_s=1, max_length_s=10)
    cutter, clips = ClipCutter(config, 10, delay_s=6, speech_delay_s=2), []
    reports = [("dog", event, delay_s), *([("speech", talk, 2)] if talk else [])]
    for second in range(1, 120):
        cutter.hear(np.arange(10, dtype=np.float32) + 10 * (second - 1))
        detections = [
            Detection("general", label, 1, onset_s, offset_s)
            for label, (onset_s, length_s), late_s in reports
            for offset_s in (None, onset_s + length_s)
            if second == max(1, (offset_s or onset_s) + late_s)
        ]
        cutter.note_speech(detections)
        clips += filter(None, [cutter.cut(f, False) for f in detections if f.label == "dog"])

    start_s = max(0, event[0] - 2)
    stop_s = min(sum(event) + 1, start_s + 10, sum(event) + delay_s - 2)
    for clip in clips:
        assert clip.samples.tolist() == list(range(10 * start_s, 10 * stop_s))
        assert not talk or talk[0] >= stop_s or sum(talk) <= start_s
    if stop_s > start_s and (not talk or talk[0] >= stop_s or sum(talk) + 1 < start_s):
        assert len(clips) == 1


def run_with_clips(tmp_path, samples, settings, rate_hz=16_000):
    (tmp_path / "a.wav").write_bytes(to_wav(soxr.resample(samples, 16_000, rate_hz), rate_hz))
    (tmp_path / "a.toml").write_text(f'state_dir = "."\n{settings}\nenabled = true')
    with Device("--config", tmp_path / "a.toml", "--input", tmp_path / "a.wav") as device:
        assert device.finish() == 0
    clips = {m["label"]: m.get("clip") for m in device.printed if m["phase"] == "end"}
    assert len(list(tmp_path.glob("clips/*"))) == sum(map(bool, clips.values()))
    return clips


def test_a_clip_has_its_pre_roll_at_the_inputs_own_rate(tmp_path, scene):
    clips = run_with_clips(tmp_path, scene, "[clips]\npre_roll_s = 1", 48_000)
    samples, rate_hz = soundfile.read(tmp_path / clips["horn"])
    assert rate_hz == 48_000
    assert np.argmax(np.abs(samples) > 0.05) / rate_hz == pytest.approx(1, abs=0.3)
    assert len(samples) / rate_hz == pytest.approx(2.7, abs=0.5)


def test_a_rule_that_waits_longer_than_a_clip_does_not_cost_its_beginning(tmp_path):
    samples = make_scene([Event("siren", 4, 24)], 27)
    settings = "[rules.siren]\nmin_duration_s = 15\nmin_gap_s = 2\n[clips]\nmax_length_s = 4"
    clip, rate_hz = soundfile.read(tmp_path / run_with_clips(tmp_path, samples, settings)["siren"])
    # The clip follows the reported onset, which may be a little late.
    (siren,) = detect_file(tmp_path / "a.wav", classes=["siren"])
    start = round((siren.onset_s - 2) * rate_hz)
    assert 1.5 < np.argmax(np.abs(clip) > 0.05) / rate_hz < 2.1
    np.testing.assert_allclose(clip, samples[start : start + 4 * rate_hz], atol=2 / 2**15)


@pytest.mark.parametrize(
    ("settings", "stored"),
    [
        ('classes = ["siren", "alarm"]\n[clips]', False),
        ('models = ["./general.tflite"]\n[clips]', False),
        ("[clips]\nprivacy = false", True),
    ],
)
def test_speech_withholds_a_clip_whichever_model_raised_it(
    tmp_path, scene, speech, settings, stored
):
    copy_model(tmp_path, change=lambda card: card["classes"][0].update(label="not the word"))
    clips = run_with_clips(tmp_path, np.concatenate([speech, scene[16_000:]]), settings)
    assert bool(clips["siren"]) == stored
    assert clips["alarm"]


@pytest.mark.parametrize(("talks_at_s", "stored"), [(14, True), (5, False)])
def test_only_speech_within_a_clip_withholds_it_however_late_the_end(
    tmp_path, speech, talks_at_s, stored
):
    samples = make_scene([Event("siren", 2, 6)], 30)
    samples[talks_at_s * 16_000 :][: 3 * 16_000] = speech[: 3 * 16_000]
    settings = 'classes = ["siren"]\nrules.siren.min_gap_s = 20\n[clips]'
    assert bool(run_with_clips(tmp_path, samples, settings)["siren"]) == stored
