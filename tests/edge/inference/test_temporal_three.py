import numpy as np
import pytest
import soxr
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace

from earmark.config.schema import RuleConfig
from earmark.detectors.base import BuildOptions
from earmark.detectors.loading import load_detectors
from earmark.errors import ModelError
from earmark.features.log_mel import log_mel
from earmark.inference.quantization import Quantization
from earmark.inference.store import load_model
from earmark.inference.temporal_three import TemporalThree
from helpers import tune

RATE_HZ, STEP_S = 16_000, 0.32
LEVELS = Quantization(0.08, 36)
THREE = (1, 1, 1, 0)
TIMES_S = np.arange(20 * RATE_HZ) / RATE_HZ
HISS = np.random.default_rng(0).normal(0, 0.01, len(TIMES_S))


def beeps(levels=THREE, beat_s=1.0, pitch_hz=3_100, from_s=1.0, to_s=17.0):
    """A pulse of each level in turn, for half of each beat."""
    beats = (TIMES_S - from_s) / beat_s
    is_on = (beats % 1 < 0.5) & (from_s <= TIMES_S) & (to_s > TIMES_S)
    return np.take(levels, beats.astype(int), mode="wrap") * is_on * steady(pitch_hz)


def steady(pitch_hz):
    return 0.03 * np.sin(2 * np.pi * pitch_hz * TIMES_S)


def revised(samples, model="general", steps_a_call=1, rows=(-128, 7, 9)):
    """The scores of a network that always says `rows`, of which the second class is revised."""
    card = load_model(model).card
    frames = LEVELS.quantize(log_mel(np.float32(samples + HISS), card.front_end))
    size, reviser = card.layout.step_frames, TemporalThree(card, [1], LEVELS)
    scores = np.full((len(frames) // size, 3, 2, 3), rows, np.int8)
    for step in range(0, len(scores), steps_a_call):
        own = scores[step : step + steps_a_call]
        reviser.revise(frames[step * size :][: len(own) * size], own)
    assert (scores[:, :, 0] == rows).all(), "Other classes stay as they are"
    return scores[:, :, 1]


def sure_steps(scores, lag_index=0):
    return np.flatnonzero(scores[:, lag_index, 0] == 126)


@settings(max_examples=25)
@given(
    st.sampled_from(["general", "general-lite"]),
    st.floats(0.82, 1.08),
    st.floats(2_750, 3_700),
    st.floats(0, STEP_S),
)
def test_it_is_sure_from_the_seventh_pulse_to_the_last(model, beat_s, pitch_hz, from_s):
    sound = beeps(THREE, beat_s, pitch_hz, from_s, from_s + 15 * beat_s)
    middles_s = (sure_steps(revised(sound, model)) + 0.5) * STEP_S
    pulses = np.floor((middles_s + STEP_S / 2 - from_s) / beat_s).astype(int)
    assert set(pulses) == {8, 9, 10, 12, 13, 14}


def test_a_sounder_of_520_hz_is_found_by_its_harmonics():
    square = sum(5 * beeps(pitch_hz=520 * n) / n for n in range(1, 15, 2))
    assert len(sure_steps(revised(square)))


def test_a_louder_whine_or_the_edge_of_a_cameras_band_does_not_hide_it():
    wanted = sure_steps(revised(faint := 0.4 * beeps())).tolist()
    assert len(wanted) >= 6
    narrow = soxr.resample(soxr.resample(faint + HISS, RATE_HZ, 8_000), 8_000, RATE_HZ) - HISS
    for sound in (faint + 3 * steady(3_600), narrow):
        assert sure_steps(revised(sound)).tolist() == wanted


def test_each_lag_tells_of_the_same_steps_however_many_a_call_takes():
    scores = revised(beeps())
    assert len(first := sure_steps(scores))
    assert [(sure_steps(scores, n) - first).tolist() for n in (1, 2)] == [
        [lag] * len(first) for lag in (1, 3)
    ]
    for steps in (2, 8, 32):
        assert np.array_equal(revised(beeps(), steps_a_call=steps), scores)


def test_the_network_keeps_the_edges_of_what_it_heard_itself():
    def rows_after(*rows):
        return set(map(tuple, revised(beeps(), rows=rows).reshape(-1, 3).tolist())) - {rows}

    assert rows_after(-100, 7, 9) == {(126, -128, 127)}
    assert rows_after(50, 7, 9) == {(126, 7, 9)}
    assert rows_after(127, 7, 9) == set()


NO_ALARMS = {
    "a reversing lorry": beeps([1]),
    "an oven, twice": beeps(to_s=8),
    "an oven that reminds": beeps([1, 1, 1, 0, 0, 0]),
    "twos": beeps([1, 1, 0]),
    "fours": beeps([1, 1, 1, 1, 0]),
    "too quick": beeps(beat_s=0.6),
    "too slow": beeps(beat_s=1.4),
    "too low": beeps(pitch_hz=2_000),
    "a steady tone": steady(3_100),
    "an accent in each bar": beeps([4, 1, 1, 0]),
    "a note that loses its neighbours": steady(3_150)
    + sum(steady(x) - beeps(pitch_hz=x) for x in (2_970, 3_340)),
    "three puffs of steam beside a whine": 0.5 * steady(3_150) + 40 * HISS * (beeps() != 0),
}


@pytest.mark.parametrize("name", NO_ALARMS)
def test_other_rhythms_are_left_alone(name):
    assert (revised(NO_ALARMS[name])[..., 0] == -128).all()


def test_a_front_end_that_cannot_hear_it():
    card = load_model("general").card
    deaf = replace(card, front_end=replace(card.front_end, high_hz=2_000))
    with pytest.raises(ModelError, match="Take temporal_three out of its card"):
        TemporalThree(deaf, [1], LEVELS)


def events_of(model, samples, rules=None, classes=("smoke_alarm", "alarm"), **options):
    (detector,) = load_detectors([model], BuildOptions(classes, "cpu", **options), rules)
    assert detector.push(samples[: 9 * RATE_HZ]) + detector.finish() == [], "Six pulses"
    ends = (update.to_event(RATE_HZ) for update in detector.push(samples) + detector.finish())
    return [event for event in ends if event]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["general", "general-lite"])
def test_a_shipped_model_finds_an_alarm_far_below_speech_and_music(name, speech):
    model = load_model(name)
    television = np.resize(speech, len(TIMES_S)) + 0.5 * tune(20)
    samples = np.float32(television + 0.1 * television.std() * beeps() / beeps().std())
    events = events_of(model, samples)
    (smoke,) = [event for event in events if event.label == "smoke_alarm"]
    assert smoke.score > 0.99
    assert smoke.onset_s < 11.5 < 15 < smoke.offset_s < 16
    assert "alarm" in {event.label for event in events}
    assert events_of(model, samples, classes=["smoke_alarm"]) == [smoke]
    for options in ({"whole_files": True}, {"whole_files": True, "cores": 2}):
        assert events_of(model, samples, **options) == events
    assert smoke.label in {x.label for x in events_of(model, samples, {"*": RuleConfig(0.97)})}

    rules = tuple(replace(rule, temporal_three=False) for rule in model.card.classes)
    assert events_of(model.with_card(replace(model.card, classes=rules)), samples) == []
