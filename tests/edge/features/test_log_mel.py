import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from earmark.features.log_mel import FrontEnd, LogMelStream, log_mel, mel_weights
from earmark.features.normalize import RunningMinMax

NOISE = np.random.default_rng(0).normal(0, 0.1, 8_000).astype(np.float32)


@pytest.mark.parametrize("power", [False, True])
def test_a_frame_matches_the_definition(power):
    frame = NOISE[1_360:1_760].astype(float)  # frame 10 ends at sample 1,760
    window = 0.5 - 0.5 * np.cos(2 * np.pi * np.arange(400) / 400)
    spectrum = np.abs(np.fft.rfft((frame - frame.mean()) * window, 512)) ** (1 + power)
    mel = 1127 * np.log(1 + np.array([125, 7_500, *np.arange(257) * 31.25]) / 700)
    edges = np.linspace(mel[0], mel[1], 66)
    bands = [spectrum @ np.interp(mel[2:], edges[k : k + 3], [0, 1, 0]) for k in range(64)]
    expected = np.log(np.array(bands) + 0.001)
    np.testing.assert_allclose(log_mel(NOISE, FrontEnd(power=power))[10], expected, atol=1e-3)


@pytest.mark.slow
@given(st.lists(st.integers(0, len(NOISE))))
def test_streaming_equals_the_whole(cuts):
    stream = LogMelStream(FrontEnd(), 5)
    blocks = [block for piece in np.split(NOISE, sorted(cuts)) for block in stream.push(piece)]
    np.testing.assert_allclose(np.concatenate(blocks), log_mel(NOISE, FrontEnd()), atol=1e-4)


def test_min_max_spans_its_window_and_then_forgets():
    normalize, quiet = RunningMinMax(2), np.float32([[-10, 0]])
    assert normalize(np.float32([[-10, 6]])).tolist() == [[0, 1]]
    assert normalize(quiet).tolist() == [[0, 0.625]]
    assert normalize(quiet).tolist() == [[0, 1]]


def test_silence_is_not_blown_up():
    assert not RunningMinMax(10)(np.full((4, 4), -18.4, np.float32)).any()
    assert RunningMinMax(10)(np.float32([[-18.4, -18.3]])).max() < 0.02


@given(st.integers(1, 200), st.sampled_from([400, 512, 1_024]), st.integers(0, 7_000))
def test_any_bands_match_one_product_with_all_the_weights(bands, fft_samples, low_hz):
    front_end = FrontEnd(fft_samples=fft_samples, bands=bands, low_hz=low_hz)
    frame = NOISE[1_360:1_760].astype(float)
    spectrum = np.abs(np.fft.rfft((frame - frame.mean()) * np.hanning(401)[:-1], fft_samples))
    expected = np.log(spectrum @ mel_weights(front_end) + 0.001)
    np.testing.assert_allclose(log_mel(NOISE, front_end)[10], expected, atol=1e-3)


def test_a_block_of_parts_is_rounded_as_its_parts_are():
    samples = np.random.default_rng(0).normal(0.1, 0.1, 16 * 5_120).astype(np.float32)
    apart, together = (LogMelStream(FrontEnd(), 32 * n, n).push(samples) for n in (1, 8))
    assert np.array_equal(np.concatenate(list(apart)), np.concatenate(list(together)))
