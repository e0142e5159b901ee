"""Two-second blocks of log-mels, cut from clips at a random place, pitch and tempo."""

from collections.abc import Iterator, Sequence
from itertools import count

import numpy as np
from msgspec.structs import replace
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from earmark.features.log_mel import FrontEnd, log_mel, mel_weights
from earmark.support.arrays import Floats
from earmark_export.data.library import Clip

FRONT_END = FrontEnd(22_050, 1_024, 315, 1_024, 80, 30, 8_000, 1e-5)
BLOCK_FRAMES, STEP_FRAMES = 140, 35

_MAX_STRETCH = 1.3
_PITCHES = 41
_COLOUR_NEPERS = 0.35


def _long_enough(clip: Clip) -> Floats:
    length = max(len(clip.samples), (BLOCK_FRAMES + 4) * FRONT_END.hop_samples)
    return np.resize(clip.samples, length).astype(np.float32) * np.float32(0.9)


def plain_blocks(clip: Clip) -> Floats:
    """(blocks, frames, bands), as the segmenter cuts them."""
    frames = log_mel(_long_enough(clip), FRONT_END)
    return sliding_window_view(frames, BLOCK_FRAMES, axis=0)[::STEP_FRAMES].swapaxes(1, 2)


class VariedBlocks:
    def __init__(self, clips: Sequence[Clip], classes: Sequence[str]) -> None:
        self._spectra = [_magnitudes(_long_enough(clip)) for clip in clips]
        self._columns = np.array([classes.index(clip.entry.label) for clip in clips])
        # Filters drawn for another sample rate transpose what they hear.
        rates_hz = FRONT_END.sample_rate_hz * _MAX_STRETCH ** np.linspace(-1, 1, _PITCHES)
        self._mels = [mel_weights(replace(FRONT_END, sample_rate_hz=round(hz))) for hz in rates_hz]

    def batches(self, size: int, seed: int, first_step: int) -> Iterator[list[np.ndarray]]:
        for step in count(first_step):
            rng = np.random.default_rng((seed, step))
            chosen = rng.integers(len(self._spectra), size=size)
            blocks = [self._vary(rng, self._spectra[index]) for index in chosen]
            yield [np.stack(blocks), self._columns[chosen]]

    def _vary(self, rng: np.random.Generator, spectrum: np.ndarray) -> Floats:
        span = min(BLOCK_FRAMES * _MAX_STRETCH ** rng.triangular(-1, 0, 1), len(spectrum) - 1)
        start = rng.uniform(0, len(spectrum) - 1 - span)
        rows = np.linspace(start, start + span, BLOCK_FRAMES).round().astype(int)
        weights = self._mels[int(rng.triangular(0, _PITCHES / 2, _PITCHES))]
        mel = np.log(spectrum[rows].astype(np.float32) @ weights + FRONT_END.log_offset)
        knots = rng.normal(0, _COLOUR_NEPERS, 8)
        mel += np.interp(np.linspace(0, 7, FRONT_END.bands), range(8), knots).astype(np.float32)
        return np.asarray(mel)


def _magnitudes(samples: Floats) -> np.ndarray:
    frames = sliding_window_view(samples, FRONT_END.window_samples)[:: FRONT_END.hop_samples]
    hann = np.hanning(FRONT_END.window_samples + 1)[:-1].astype(np.float32)
    centred = frames - frames.mean(axis=1, keepdims=True)
    return np.asarray(np.abs(fft.rfft(centred * hann)), dtype=np.float16)
