"""The log-mel front end. The defaults are YAMNet's, whose body the shipped model starts from."""

import math
from collections.abc import Iterator
from typing import Annotated, Literal

import msgspec
import numpy as np
from numpy.lib.stride_tricks import as_strided

from earmark.support.arrays import Floats

_Size = Annotated[int, msgspec.Meta(ge=1, le=16_384)]


class FrontEnd(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """How samples become frames. A model's card carries one."""

    sample_rate_hz: Annotated[int, msgspec.Meta(ge=8_000, le=384_000)] = 16_000
    window_samples: _Size = 400
    hop_samples: _Size = 160
    fft_samples: _Size = 512
    bands: Annotated[int, msgspec.Meta(ge=1, le=512)] = 64
    low_hz: float = 125.0
    high_hz: float = 7_500.0
    log_offset: Annotated[float, msgspec.Meta(gt=0)] = 0.001
    power: bool = False  # else magnitude
    min_max_frames: Annotated[int, msgspec.Meta(ge=0, le=100_000)] = 0  # see `normalize`
    scale: Literal["mel", "erb", "waveform"] = "mel"  # in a waveform, a frame is one sample

    def __post_init__(self) -> None:
        if not self.hop_samples <= self.window_samples <= self.fft_samples:
            raise ValueError("the hop must fit in the window, and the window in the FFT")
        if not 0 <= self.low_hz < self.high_hz <= self.sample_rate_hz / 2:
            raise ValueError("the band must lie between 0 Hz and half the sample rate")

    @property
    def silence(self) -> float:
        """What every band reads when there is no sound."""
        return 0.0 if self.min_max_frames else math.log(self.log_offset)

    @property
    def overlap_samples(self) -> int:
        return self.window_samples - self.hop_samples


def mel_weights(front_end: FrontEnd) -> Floats:
    """HTK triangles of peak 1, drawn on the mel axis, as (FFT bins, bands)."""
    bins_mel = np.log1p(np.fft.rfftfreq(front_end.fft_samples, 1 / front_end.sample_rate_hz) / 700)
    low_mel, high_mel = np.log1p(front_end.low_hz / 700), np.log1p(front_end.high_hz / 700)
    edges_mel, spacing_mel = np.linspace(low_mel, high_mel, front_end.bands + 2, retstep=True)
    distances = np.abs(bins_mel[:, None] - edges_mel[1:-1]) / spacing_mel
    return np.asarray(np.maximum(0, 1 - distances), dtype=np.float32)


class LogMelStream:
    """Turns samples into blocks of frames, computing each frame once.

    Frame k ends at sample (k + 1) * hop, so a block never waits for audio beyond its own span.
    Blocks have one size however the samples arrive, which keeps the rounding the same too.
    """

    def __init__(self, front_end: FrontEnd, block_frames: int) -> None:
        self._front_end = front_end
        self._weights = mel_weights(front_end)
        self._hann = np.hanning(front_end.window_samples + 1)[:-1].astype(np.float32)
        self._hann *= front_end.fft_samples  # which the transform divides by
        self._averager = np.full((len(self._hann), 1), 1 / len(self._hann), np.float32)
        hop_samples = front_end.hop_samples
        self._samples = np.zeros(front_end.overlap_samples + block_frames * hop_samples, np.float32)
        itemsize = self._samples.itemsize
        self._frames = as_strided(
            self._samples, (block_frames, len(self._hann)), (hop_samples * itemsize, itemsize)
        )
        self._padded = np.zeros((block_frames, front_end.fft_samples), np.float32)
        self._filled = 0

    def push(self, samples: Floats) -> Iterator[Floats]:
        """Yield each (block_frames, bands) block that these mono samples complete."""
        overlap = self._front_end.overlap_samples
        if not self._filled and len(samples):
            # Zeros here would turn a DC offset into a click.
            self._samples[:overlap] = samples[0]
            self._filled = overlap
        while len(samples):
            count = min(len(samples), len(self._samples) - self._filled)
            self._samples[self._filled : self._filled + count] = samples[:count]
            self._filled += count
            samples = samples[count:]
            if self._filled == len(self._samples):
                block = self._transform()
                self._samples[:overlap] = self._samples[len(self._samples) - overlap :]
                self._filled = overlap
                yield block

    def _transform(self) -> Floats:
        windowed = self._padded[:, : len(self._hann)]
        windowed[...] = self._frames
        # A DC offset would otherwise leak through the window into the lowest bands.
        windowed -= windowed @ self._averager
        windowed *= self._hann
        # With no `norm`, NumPy goes through float64, which is slower.
        transformed = np.fft.rfft(self._padded, norm="forward")
        spectrum: Floats = np.abs(transformed).astype(np.float32, copy=False)
        if self._front_end.power:
            spectrum *= spectrum
        mel: Floats = spectrum @ self._weights
        mel += self._front_end.log_offset
        return np.log(mel, out=mel)


def log_mel(samples: Floats, front_end: FrontEnd) -> Floats:
    """Every whole frame of a recording, as (frames, bands)."""
    frames = len(samples) // front_end.hop_samples
    if not frames:
        return np.zeros((0, front_end.bands), np.float32)
    return next(LogMelStream(front_end, frames).push(samples))
