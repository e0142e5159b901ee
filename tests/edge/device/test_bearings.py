from types import SimpleNamespace
from unittest.mock import Mock

import numpy as np
import pytest
import soxr

from array_sounds import SQUARE, off_by, placed, wail, with_hiss
from earmark.audio.microphone_array import KNOWN_ARRAYS
from earmark.audio.source import Block
from earmark.config.hours import Hours
from earmark.config.loading import load_config
from earmark.config.schema import Config, InputConfig
from earmark.demo.sounds import make_scene
from earmark.device.input_health import InputHealth
from earmark.device.session import Session
from earmark.errors import ModelError, SettingError
from earmark.events import Event, EventUpdate
from earmark.settings.snapshot import DetectorSet, load_models_of

RATE_HZ = 16_000
PAIR = ((-0.03, 0), (0.03, 0))


class Scripted:
    """A model that hears one sound, and reports both its edges late."""

    name, sample_rate_hz, accelerator, rules = "scripted", RATE_HZ, "cpu", ()

    def __init__(self, label="siren", onset_s=1.5, offset_s=4, late_s=0.5, fails_at_s=1e9):
        onset, offset, late = (round(x * RATE_HZ) for x in (onset_s, offset_s, late_s))
        self._due = [
            (onset + late, EventUpdate(label, 1, onset)),
            (offset + late, EventUpdate(label, 1, onset, offset)),
        ]
        self._heard, self._fails_at, self.max_delay_s = 0, fails_at_s * RATE_HZ, late_s

    def push(self, samples):
        before, self._heard = self._heard, self._heard + len(samples)
        if self._heard > self._fails_at:
            raise ModelError("It broke", "Send another.")
        return [update for at, update in self._due if before < at <= self._heard]

    def finish(self):
        return []


def set_of(detector, is_slow=False):
    slow = frozenset([detector.name] if is_slow else [])
    return DetectorSet([detector], Hours(Config().hours), slow_models=slow)


class Run:
    def __init__(self, detectors=None, places=SQUARE, rate_hz=RATE_HZ, **settings):
        config = Config(input=InputConfig(microphones_m=places, name="roof", **settings))
        self.dispatcher, self.health = Mock(), InputHealth([])
        source = SimpleNamespace(name="test", rate_hz=rate_hz, live=False)
        parts = (detectors or set_of(Scripted()), None, source, self.dispatcher, self.health)
        self.session = Session(config, *parts)

    def hear(self, frames, sizes=(16_384,)):
        cuts = np.cumsum(np.resize(sizes, len(frames) // min(sizes) + 1))
        for block in np.split(frames, cuts[cuts < len(frames)]):
            self.session.hear(Block(block))
        return self

    def finish(self):
        """Return the bearing and the side of each start and end."""
        self.session.pause()
        return [(x.bearing_deg, x.side) for x in self.sent]

    @property
    def sent(self):
        return [call.args[0] for call in self.dispatcher.send.call_args_list]

    @property
    def followed(self):
        return [call.args[0] for call in self.dispatcher.follow.call_args_list]


def heard(frames, label="siren", **options):
    return Run(set_of(Scripted(label)), **options).hear(with_hiss(frames)).finish()


def assert_at(found, bearing_deg, side, within_deg=3):
    assert [each for _, each in found] == [side, side]
    assert all(0 <= x < 360 and off_by(x, bearing_deg) < within_deg for x, _ in found), found


def burst(seed):
    return np.random.default_rng(seed).normal(0, 0.05, 5 * RATE_HZ) * (wail() != 0)


UNSURE = [(None, None)] * 2


@pytest.mark.parametrize(
    ("bearing_deg", "side", "rate_hz"),
    [(0, "front", 16_000), (71, "right", 44_100), (190, "back", 8_000), (300, "left", 96_000)],
)
def test_the_bearing_is_clockwise_from_forward_at_any_rate(bearing_deg, side, rate_hz):
    frames = placed(wail(rate_hz=rate_hz), bearing_deg, rate_hz=rate_hz)
    assert_at(heard(frames, rate_hz=rate_hz), bearing_deg, side)


def test_audio_with_no_noise_or_no_background_has_a_bearing():
    assert_at(Run().hear(placed(wail(), 90)).finish(), 90, "right")
    at_once = Run(set_of(Scripted(onset_s=0))).hear(with_hiss(placed(wail(0), 200)))
    assert_at(at_once.finish(), 200, "back")


@pytest.mark.parametrize("name", [name for name in KNOWN_ARRAYS if "2-mic" not in name])
def test_a_known_array_can_be_turned_and_its_other_channels_are_ignored(name):
    frames = placed(wail(), 20, KNOWN_ARRAYS[name])
    frames[:, [not place for place in KNOWN_ARRAYS[name]]] = 5 * burst(0)[:, None]
    assert_at(heard(frames, places=name, microphones_turn_deg=90), 110, "right")


def test_a_sound_with_no_tones_and_from_above_has_a_bearing():
    assert_at(heard(placed(burst(0), 250, elevation_deg=45), "glass_break"), 250, "left")


@pytest.mark.parametrize(
    ("places", "turn_deg", "bearing_deg", "side"),
    [
        (PAIR, 0, 60, "right"),
        (PAIR, 0, 220, "left"),
        (PAIR, 0, 3, None),
        (PAIR, 90, 60, "back"),
        (PAIR, 30, 340, None),  # its mirror image is on the left, and it is not
        (((0, 0), (0.001, 0.05), (0, 0.1)), 0, 330, "front"),
    ],
)
def test_a_line_gives_only_the_side(places, turn_deg, bearing_deg, side):
    frames = placed(wail(), bearing_deg, places)
    assert heard(frames, places=places, microphones_turn_deg=turn_deg) == [(None, side)] * 2


def test_harmonics_too_high_for_a_pair_do_not_drown_the_side():
    frames = placed(make_scene([Event("siren", 1.5, 4)], 5), 60, SQUARE[:2])
    assert heard(frames, places=SQUARE[:2]) == [(None, "right")] * 2


@pytest.mark.parametrize("label", ["siren", "dog"])
def test_a_louder_engine_does_not_take_the_bearing(label):
    times_s = np.arange(5 * RATE_HZ) / RATE_HZ
    engine = sum(np.sin(2 * np.pi * 110 * k * times_s + k * k) for k in range(1, 30)) * 0.03
    engine = placed(engine + np.random.default_rng(1).normal(0, 0.1, len(engine)), 0)
    assert_at(heard(placed(wail(), 240) + engine, label), 240, "left", within_deg=6)
    assert heard(engine, label) == UNSURE
    with_no_background = Run(set_of(Scripted(label, onset_s=0))).hear(with_hiss(engine))
    assert with_no_background.finish() == UNSURE


@pytest.mark.parametrize(("bearing_deg", "side"), [(30, "front"), (90, "right"), (270, "left")])
def test_a_sound_from_the_direction_of_its_background_has_its_bearing(bearing_deg, side):
    frames = placed(make_scene([Event("siren", 1.5, 4)], 5), bearing_deg)
    assert_at(Run().hear(frames).finish(), bearing_deg, side)
    assert Run(places=PAIR).hear(placed(frames[:, 0], 250, PAIR)).finish() == [(None, "left")] * 2


def test_a_wide_array_places_a_siren_and_takes_no_alias_for_a_beep():
    places = tuple((2 * right, 2 * forward) for right, forward in SQUARE)
    siren, beeps = (make_scene([Event(label, 1.5, 4)], 5) for label in ("siren", "alarm"))
    assert_at(heard(placed(siren, 90, places), places=places), 90, "right")
    places = tuple((3 * right, 3 * forward) for right, forward in SQUARE)
    assert heard(placed(beeps, 2, places), "alarm", places=places) == UNSURE


def test_noise_that_grows_while_a_siren_sounds_does_not_take_the_bearing():
    lorry = np.random.default_rng(1).normal(0, 0.1, 5 * RATE_HZ) * np.geomspace(
        0.01, 1, 5 * RATE_HZ
    )
    assert_at(heard(placed(wail(), 240) + placed(lorry, 30)), 240, "left", within_deg=6)


@pytest.mark.parametrize("places", [SQUARE, PAIR])
def test_sound_from_all_around_has_none(places):
    frames = sum(placed(burst(x), x, places) for x in range(0, 360, 20)) / 4
    assert heard(frames, "water", places=places) == UNSURE


def diffuse(samples, seed, places=SQUARE):
    """It has the coherence of echoes from every direction, and no direct sound."""
    spectrum, hz = np.fft.rfft(samples), np.fft.rfftfreq(len(samples), 1 / RATE_HZ)
    apart_m = np.linalg.norm(np.array(places)[:, None] - places, axis=2)
    mixing = np.linalg.cholesky(np.sinc(2 * hz[:, None, None] * apart_m / 343) + 1e-6 * np.eye(4))
    phases = np.exp(2j * np.pi * np.random.default_rng(seed).random((len(hz), 4, 1)))
    frames = np.fft.irfft((mixing @ phases)[..., 0] * spectrum[:, None], axis=0)
    return frames * (samples != 0)[:, None]


def test_a_wail_that_is_all_echoes_has_none():
    assert heard(diffuse(wail(), seed=0)) == UNSURE


def test_a_few_echoes_that_agree_by_chance_give_a_wide_array_none():
    places = tuple((3 * right, 3 * forward) for right, forward in SQUARE)
    rumble = np.convolve(burst(0), 0.95 ** np.arange(99), "same")
    assert heard(diffuse(rumble, 19, places), "dog", places=places) == UNSURE


def test_two_rivals_a_sound_overhead_and_an_aliased_tone_have_none():
    assert heard(placed(wail(), 60) + placed(wail(speed=1.7), 300)) == UNSURE
    assert heard(placed(wail(), 60, elevation_deg=88)) == UNSURE
    # Its wavelength is twice the spacing, so left and right give the same phases.
    tone = 0.1 * np.sin(2 * np.pi * 343 / 0.16 * np.arange(5 * RATE_HZ) / RATE_HZ) * (wail() != 0)
    assert heard(placed(tone, 90), "alarm") == UNSURE


def test_identical_channels_have_none_and_are_a_problem():
    run = Run().hear(np.repeat(with_hiss(wail()[:, None]), 4, axis=1))
    assert "same audio" in run.health.report().problems[0]
    assert run.finish() == UNSURE


@pytest.mark.parametrize("level", [0, 1e-5])
def test_a_dead_microphone_is_a_problem_until_it_is_mended_and_deafens_nothing(level):
    whole = with_hiss(placed(wail(), 60))
    frames = whole.copy()
    frames[:, :1] = with_hiss(0 * frames[:, :1], level)
    run = Run()
    run.health.tap.take()
    run.hear(frames)
    assert np.array_equal(np.concatenate(run.health.tap.take()[0])[-999:], frames[-999:, 1])
    assert "channel 1 is dead" in run.health.report().problems[0]
    assert run.hear(whole[:RATE_HZ]).health.report().healthy
    assert run.finish() == UNSURE


def test_a_chosen_channel_is_the_one_that_the_models_hear():
    frames, run = with_hiss(placed(wail(), 60, ((), *SQUARE))), Run(places=((), *SQUARE), channel=1)
    run.health.tap.take()
    assert_at(run.hear(frames).finish(), 60, "right")
    assert np.array_equal(np.concatenate(run.health.tap.take()[0])[-999:], frames[-999:, 0])


def test_an_open_event_is_followed_and_its_end_says_where_it_was_last():
    frames = placed(wail(1.5, 4, 8), 270) + placed(wail(4, 7, 8), 90)
    run = Run(set_of(Scripted(offset_s=7))).hear(with_hiss(frames[: 6 * RATE_HZ]))
    assert [(x.label, x.side) for x in run.health.followed] == [("siren", "right")]
    run.hear(with_hiss(frames[6 * RATE_HZ :]))
    assert [side for _, side in run.finish()] == ["left", "right"]
    sides = [x.side for x in run.followed]
    assert sides == sorted(sides)
    assert 3 * 5.5 < len(sides) < 5 * 5.5
    assert {(x.id, x.input, x.onset_s, x.is_start) for x in run.followed} == {
        (run.sent[0].id, "roof", run.sent[0].onset_s, True)
    }
    assert not run.health.followed


def test_a_held_tone_is_followed_to_its_end():
    tone = 0.1 * np.sin(2 * np.pi * 700 * np.arange(8 * RATE_HZ) / RATE_HZ) * (wail(1.5, 7, 8) != 0)
    run = Run(set_of(Scripted("horn", offset_s=7))).hear(with_hiss(placed(tone, 120)))
    assert {x.side for x in run.followed} == {"right"}


def test_nothing_is_analysed_between_events(monkeypatch):
    frames = with_hiss(placed(wail(), 60))
    run = Run().hear(frames)
    monkeypatch.setattr(np.fft, "rfft", Mock(side_effect=AssertionError))
    assert len(run.hear(frames).finish()) == 2


def test_a_slow_model_gets_the_bearing_of_its_own_window():
    frames = with_hiss(placed(wail(1.5, 4, 9), 270) + placed(wail(5, 9, 9), 90))
    found = [
        Run(set_of(Scripted(late_s=3), is_slow=True)).hear(frames, [size]).finish()
        for size in (1_000, len(frames))
    ]
    assert found[0] == found[1]
    assert_at(found[0], 270, "left")


@pytest.mark.parametrize(("profile", "rate_hz"), [("vehicle", 16_000), ("home", 44_100)])
def test_the_blocks_change_nothing_and_no_start_is_delayed(profile, rate_hz):
    (detectors,) = load_models_of(load_config(profile)).detector_sets
    samples = soxr.resample(make_scene([Event("siren", 1, 3.5)], 4), RATE_HZ, rate_hz)
    frames = with_hiss(placed(samples, 130, rate_hz=rate_hz))
    cuts = [[len(frames)], np.random.default_rng(0).integers(1, 3_000, 50), [rate_hz // 25]]
    found = [Run(detectors, rate_hz=rate_hz).hear(frames, sizes).finish() for sizes in cuts]
    assert found[0] == found[1] == found[2]
    assert_at(found[0], 130, "right")

    def blocks_until_start(run):
        blocks = np.array_split(frames, 200)
        count = next(index for index, block in enumerate(blocks) if run.hear(block).sent)
        run.finish()
        return count

    plain, with_array = (Run(detectors, x, rate_hz, channel=1) for x in ((), SQUARE))
    assert blocks_until_start(plain) == blocks_until_start(with_array)


def test_a_hole_in_the_audio_is_not_read_as_a_sound():
    run = Run(set_of(Scripted(onset_s=20, offset_s=21))).hear(
        with_hiss(placed(wail(0, 12, 12), 90))
    )
    run.session.hear(Block(with_hiss(np.zeros((100, 4))), lost_frames=5 * RATE_HZ))
    run.session.switch(set_of(Scripted(onset_s=0, offset_s=1)))
    assert run.hear(with_hiss(np.zeros((2 * RATE_HZ, 4)))).finish() == UNSURE


def test_a_model_that_fails_within_a_block_leaves_the_times_right():
    frames, run = with_hiss(placed(wail(), 90)), Run(set_of(Scripted(fails_at_s=3)))
    with pytest.raises(ModelError):
        run.hear(frames, [len(frames)])
    run.session.switch(set_of(Scripted()), failed=True)
    assert [side for _, side in run.hear(frames).finish()] == ["right"] * 4
    assert run.sent[2].onset_s - run.sent[0].onset_s == pytest.approx(5)


@pytest.mark.parametrize(("count", "words"), [(1, "six-channel firmware"), (6, r"with \[\] for")])
def test_audio_with_other_channels_is_refused(count, words):
    with pytest.raises(SettingError, match=f"test has {count} channel.*lists 4.*{words}"):
        Run().hear(np.zeros((100, count), np.float32))
