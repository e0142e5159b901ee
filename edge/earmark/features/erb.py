"""The ERB front end of Vincent, Bertin and Badeau (2010), computed from three sizes of FFT.

Each filter is a Hann-windowed sinusoid whose main lobe spans four bands. Its RMS in a frame is
taken as its response to the spectrum of the shortest window that is as long as the filter.
"""

from collections.abc import Iterator
from functools import cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from earmark.features.log_mel import FrontEnd
from earmark.support.arrays import Floats

_ERB_SLOPE_PER_HZ = 0.00437


def centres_hz(front_end: FrontEnd) -> np.ndarray:
    low, high = np.log1p(_ERB_SLOPE_PER_HZ * np.array([front_end.low_hz, front_end.high_hz]))
    return np.asarray(np.expm1(np.linspace(low, high, front_end.bands)) / _ERB_SLOPE_PER_HZ)


@cache
def _banks(front_end: FrontEnd) -> list[tuple[Floats, slice, Floats]]:
    """From the longest: each window, the FFT bins that it needs, and their (bins, bands) gains."""
    rate_hz, centres = front_end.sample_rate_hz, centres_hz(front_end)
    spacings_hz = np.gradient(centres)
    sizes = np.array([front_end.window_samples >> shift for shift in (2, 1, 0)])
    chosen = sizes[np.searchsorted(sizes[:-1], rate_hz / spacings_hz)]
    banks = []
    for size in np.unique(chosen)[::-1].tolist():
        widths_hz = np.maximum(spacings_hz[chosen == size], rate_hz / size / 2)
        away = (np.fft.rfftfreq(size, 1 / rate_hz)[:, None] - centres[chosen == size]) / widths_hz
        response = (np.sinc(away) + (np.sinc(away - 1) + np.sinc(away + 1)) / 2) * (abs(away) < 2)
        gains = response**2 / (response**2).sum(axis=0)  # so that white noise is flat
        used = np.flatnonzero(gains.any(axis=1))
        bins, hann = slice(used[0], used[-1] + 1), np.hanning(size + 1)[:-1]
        banks.append(((hann / np.linalg.norm(hann)).astype("f"), bins, gains[bins].astype("f")))
    return banks


def look_ahead_samples(front_end: FrontEnd) -> int:
    """Frame k is centred on hop k, so its window reaches this far to each side."""
    return front_end.overlap_samples // 2


def _transform(samples: Floats, front_end: FrontEnd) -> Floats:
    frames = sliding_window_view(samples, front_end.window_samples)[:: front_end.hop_samples]
    powers = []
    for hann, bins, gains in _banks(front_end):
        middle = frames[:, (front_end.window_samples - len(hann)) // 2 :][:, : len(hann)]
        spectrum = np.fft.rfft((middle - middle.mean(axis=1, keepdims=True)) * hann)[:, bins]
        powers.append((spectrum.real**2 + spectrum.imag**2).astype("f") @ gains)
    return np.asarray(np.sqrt(np.concatenate(powers, axis=1)), dtype=np.float32)


class ErbStream:
    """Turns samples into (block_frames, bands) blocks, the same however the samples arrive."""

    def __init__(self, front_end: FrontEnd, block_frames: int) -> None:
        self._front_end = front_end
        self._block_samples = block_frames * front_end.hop_samples
        self._samples: Floats | None = None

    def push(self, samples: Floats) -> Iterator[Floats]:
        if self._samples is None and len(samples):
            # Zeros here would turn a DC offset into a click.
            self._samples = np.full(look_ahead_samples(self._front_end), samples[0], np.float32)
        if self._samples is None:
            return
        self._samples = np.concatenate([self._samples, samples], dtype=np.float32)
        needed = self._block_samples + self._front_end.overlap_samples
        while len(self._samples) >= needed:
            block = _transform(self._samples[:needed], self._front_end)
            self._samples = self._samples[self._block_samples :]
            yield block


def erb_spectrogram(samples: Floats, front_end: FrontEnd) -> Floats:
    """A whole recording, as (frames, bands)."""
    margin = look_ahead_samples(front_end)
    padding = (margin, margin + -len(samples) % front_end.hop_samples)
    return _transform(np.pad(samples.astype(np.float32), padding, "edge"), front_end)
