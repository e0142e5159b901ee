"""The log-mel front end. The defaults are YAMNet's, whose body the shipped model starts from."""

import math
from collections.abc import Iterator
from typing import Annotated, Literal

import msgspec
import numpy as np
from numpy.lib.stride_tricks import as_strided

from earmark.support.arrays import Floats

_Size = Annotated[int, msgspec.Meta(ge=1, le=16_384)]
# Fewer would skip more zeros, but each product has a fixed cost.
_BANDS_PER_PRODUCT = 32
# A window for each frame is twice as quick as one for all, while they fit in the cache.
_MOST_TILED_FRAMES = 32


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


def _weights_in_parts(weights: Floats) -> Iterator[tuple[slice, Floats, slice]]:
    """The bins, weights and bands of each few bands. What lies outside these parts is zero."""
    for first in range(0, weights.shape[1], _BANDS_PER_PRODUCT):
        bands = slice(first, first + _BANDS_PER_PRODUCT)
        used = np.flatnonzero(weights[:, bands].any(axis=1))
        if len(used):
            bins = slice(used[0], used[-1] + 1)
            yield bins, weights[bins, bands].copy(), bands


class LogMelStream:
    """Turns samples into blocks of frames, computing each frame once.

    Frame k ends at sample (k + 1) * hop, so a block never waits for audio beyond its own span.
    Blocks have one size however the samples arrive, which keeps the rounding the same too. A block
    of several `parts` is rounded exactly as if each were a block, and takes less time.
    """

    def __init__(self, front_end: FrontEnd, block_frames: int, parts: int = 1) -> None:
        self._front_end = front_end
        window_samples, fft_samples = front_end.window_samples, front_end.fft_samples
        # Frames are as wide as the FFT, since NumPy is twice as fast on whole rows. The window's
        # zeros then do the padding.
        self._hann = np.zeros(fft_samples, np.float32)
        self._averager = np.zeros((fft_samples, 1), np.float32)
        self._hann[:window_samples] = np.hanning(window_samples + 1)[:-1]
        self._hann *= fft_samples  # which the transform divides by
        self._averager[:window_samples] = 1 / window_samples
        block_samples = front_end.overlap_samples + block_frames * front_end.hop_samples
        padded = np.zeros(block_samples + fft_samples - window_samples, np.float32)
        self._samples = padded[:block_samples]
        # An axis of one part would slow each call.
        shape = (parts, block_frames // parts) if parts > 1 else (block_frames,)
        strides = (front_end.hop_samples * padded.itemsize, padded.itemsize)
        frames = as_strided(padded, (block_frames, fft_samples), strides)
        self._frames = frames.reshape(*shape, fft_samples)
        if shape[-1] <= _MOST_TILED_FRAMES:
            self._hann = np.tile(self._hann, (shape[-1], 1))
        self._windowed = np.zeros(self._frames.shape, np.float32)
        self._spectrum = np.zeros((*shape, fft_samples // 2 + 1), np.float32)
        self._mel = np.zeros((block_frames, front_end.bands), np.float32)
        self._products = [
            (self._spectrum[..., bins], weights, self._mel.reshape(*shape, -1)[..., bands])
            for bins, weights, bands in _weights_in_parts(mel_weights(front_end))
        ]
        self._log_offset = np.array(front_end.log_offset, np.float32)
        self._filled = 0

    @property
    def samples_wanted(self) -> int:
        """Count the samples that the next block lacks."""
        return len(self._samples) - (self._filled or self._front_end.overlap_samples)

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
        windowed, spectrum = self._windowed, self._spectrum
        windowed[...] = self._frames
        # A DC offset would otherwise leak through the window into the lowest bands.
        windowed -= windowed @ self._averager
        windowed *= self._hann
        # With no `norm`, NumPy goes through float64, which is slower.
        np.abs(np.fft.rfft(windowed, norm="forward"), out=spectrum)
        if self._front_end.power:
            spectrum *= spectrum
        for bins, weights, bands in self._products:
            np.matmul(bins, weights, out=bands)
        mel: Floats = self._mel + self._log_offset
        return np.log(mel, out=mel)


def log_mel(samples: Floats, front_end: FrontEnd) -> Floats:
    """Every whole frame of a recording, as (frames, bands)."""
    frames = len(samples) // front_end.hop_samples
    if not frames:
        return np.zeros((0, front_end.bands), np.float32)
    return next(LogMelStream(front_end, frames).push(samples))
