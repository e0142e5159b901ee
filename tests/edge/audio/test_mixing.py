"""Channels that cancel and floats beyond full scale are heard all the same."""

import io
import json
import subprocess

import numpy as np
import pytest
import soundfile
from hypothesis import given, settings
from hypothesis import strategies as st

from earmark import detect_file
from earmark.audio.convert import Mixer
from earmark.cli.detect import detect
from earmark.demo.sounds import RATE_HZ
from helpers import SCRIPT_PHASES, assert_same_events, invoke, phases
from rig.device import EARMARK


def hiss(count, seed=0):
    return np.random.default_rng(seed).normal(0, 1e-3, count)


def with_glitch(samples):
    return np.where(np.arange(len(samples)) == 100, 1e9, samples)


FAULTS = {
    "opposite": lambda x: [x, -x],
    "opposite, in common hiss": lambda x: [x + hiss(len(x)), hiss(len(x)) - 0.9 * x],
    "two pairs": lambda x: [x, -x, -x, x],
    "a dead one first": lambda x: [0 * x, x, -x],
    "50 times": lambda x: [50 * x],
    "16 bits": lambda x: [2**15 * x],
    "32 bits, opposite": lambda x: [2**31 * x, -(2**31) * x],
    "one glitch": lambda x: [with_glitch(x)],
}


def write(file, channels):
    soundfile.write(file, np.stack(channels, 1), RATE_HZ, "FLOAT", format="WAV")
    return file


@pytest.mark.slow
@pytest.mark.parametrize("fault", FAULTS)
def test_a_file_is_heard(tmp_path, scene, fault):
    path = write(tmp_path / "a.wav", FAULTS[fault](scene))
    assert_same_events(detect_file(path, classes=["siren", "horn", "alarm"], accelerator="cpu"))


def test_a_pipe_is_heard(scene):
    wav = write(io.BytesIO(), FAULTS["32 bits, opposite"](scene)).getvalue()
    command = [*EARMARK, "run", "--input=-", "--classes=siren,horn,alarm"]
    printed = subprocess.run(command, input=wav, capture_output=True, check=True).stdout
    assert phases(map(json.loads, printed.splitlines())) == SCRIPT_PHASES


def test_a_sound_in_phase_is_heard_after_one_that_cancels(tmp_path, scene):
    signs = np.where(np.arange(len(scene)) < 8 * RATE_HZ, -1, 1)
    path = write(tmp_path / "a.wav", [scene, signs * scene])
    assert_same_events(detect_file(path, accelerator="cpu"))


def test_a_clip_of_unscaled_floats_is_not_clipped(tmp_path, scene):
    path = write(tmp_path / "a.wav", [2**15 * scene])
    invoke(detect, path, "--classes=siren", "--clips", tmp_path / "clips")
    (clip,) = tmp_path.glob("clips/*/*")
    assert np.abs(soundfile.read(clip)[0]).max() == pytest.approx(0.5, abs=0.01)


def test_unrelated_channels_are_averaged():
    frames = np.float32(np.stack([hiss(99_000, 1), hiss(99_000, 2)], 1))
    np.testing.assert_array_equal(Mixer("", RATE_HZ).push(frames), frames.sum(axis=1) / 2)


@settings(max_examples=30)
@given(st.sampled_from(list(FAULTS)), st.lists(st.integers(0, 40_000)))
def test_how_the_audio_is_cut_changes_nothing(scene, fault, cuts):
    frames, mixer = np.float32(np.stack(FAULTS[fault](scene[:40_000]), 1)), Mixer("", RATE_HZ)
    pieces = [mixer.push(piece) for piece in np.split(frames, sorted(cuts))]
    np.testing.assert_array_equal(np.concatenate(pieces), Mixer("", RATE_HZ).push(frames))
