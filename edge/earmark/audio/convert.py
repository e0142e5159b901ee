"""From a source's own rate and channels to the mono samples that a model hears.

The channels are averaged, but for two faults which would pass for a quiet night: channels that
cancel each other, and floats far beyond full scale. The lengths of the blocks change nothing.
"""

from collections.abc import Iterator
from contextlib import closing

import numpy as np
import soxr

from earmark.audio.source import Source
from earmark.errors import AudioError, SettingError
from earmark.support.arrays import Floats

CANCELLED_SHARE = 0.25  # of the power that the sum of unrelated channels has
# Float files may go over full scale, but beyond this they are damaged, and would overflow.
_MAX_AMPLITUDE = 1e10
_NOTHING = np.zeros(0, np.float32)

_STRIDE = 7  # powers are measured on one frame in so many
_WINDOW_S = 0.02
_DECAY = 0.9  # of the powers in each window, so that they cover about 0.2 s
_HOLD_S = 30.0  # how long channels count as cancelling after they last did
_LEADING_WEIGHT = 0.75

_OVERLOAD = 2.0  # a codec or a resampler overshoots full scale by less
_HEADROOM = 2.0
_RELEASE_S = 0.2
_SPIKE_RATIO = 2.0**15  # audio this far below a peak shows that the peak was a glitch


def peak_of(frames: Floats, name: str) -> float:
    if not (peak := float(np.abs(frames).max(initial=0))) < _MAX_AMPLITUDE:
        raise AudioError(
            f"{name} holds samples that are NaN, infinite or absurdly large",
            "Export it again as 16- or 24-bit audio.",
        )
    return peak


def only_channel(frames: Floats, name: str, channel: int | None) -> Floats:
    """The one numbered `channel`, counting from 1, or else all of them."""
    if channel and channel > (channels := frames.shape[1]):
        raise SettingError(f"{name} has no channel {channel}", f"Choose from 1 to {channels}.")
    return frames[:, channel - 1 : channel] if channel else frames


def to_mono(frames: Floats, name: str, channel: int | None = None) -> Floats:
    """Mix a piece of audio that stands alone, at its own level. A stream needs a `Mixer`."""
    peak_of(frames := only_channel(frames, name, channel), name)
    if frames.shape[1] > 1 and len(frames):
        (products,) = _covariances(frames[None, ::_STRIDE])
        if products.sum() < CANCELLED_SHARE * products.trace():
            return _weighted(frames, _weights_against_cancelling(products))
    return _average(frames)


class Mixer:
    """Turns one stream's frames into mono samples, with no delay."""

    def __init__(self, name: str, rate_hz: int, channel: int | None = None) -> None:
        self._name, self._channel, self._limiter = name, channel, Limiter(rate_hz)
        self._window_frames = _STRIDE * round(_WINDOW_S * rate_hz / _STRIDE)
        self._unfinished: Floats | None = None  # the frames so far of the current window
        self._together = self._apart = 0.0  # the power of the sum, and the sum of the powers
        self._windows_left = 0  # of the hold
        # The weights at the current window's start and at its end. None is the plain average.
        self._from: Floats | None = None
        self._to: Floats | None = None
        self.peak = 0.0  # of the latest frames, as they came

    def push(self, frames: Floats) -> Floats:
        if not len(frames):
            return _NOTHING
        frames = only_channel(frames, self._name, self._channel)
        self.peak = peak_of(frames, self._name)
        frames = self._limiter.push(frames, self.peak)
        mono = _average(frames)
        if frames.shape[1] > 1:
            self._mend_cancelling(frames, mono)
        return mono

    def _mend_cancelling(self, frames: Floats, mono: Floats) -> None:
        """Each window is mixed by what the windows before it have shown."""
        size, earlier = self._window_frames, self._unfinished
        joined = frames if earlier is None else np.concatenate([earlier, frames])
        count, first = len(joined) // size, len(frames) - len(joined)
        self._unfinished = joined[count * size :].copy()
        windows = joined[: count * size : _STRIDE].reshape(count, size // _STRIDE, frames.shape[1])
        products = _covariances(windows)
        together, apart = products.sum(axis=(1, 2)).tolist(), products.trace(0, 1, 2).tolist()
        for index in range(count + 1):
            if self._from is not None or self._to is not None:
                self._remix(frames, mono, first + index * size)
            if index < count:
                self._together = _DECAY * self._together + together[index]
                self._apart = _DECAY * self._apart + apart[index]
                self._choose_weights(products[index])

    def _choose_weights(self, products: Floats) -> None:
        self._from = self._to
        if self._together < CANCELLED_SHARE * self._apart:
            self._windows_left = round(_HOLD_S / _WINDOW_S)
            if self._to is None:
                self._to = _weights_against_cancelling(products)
        elif self._windows_left:
            self._windows_left -= 1
        else:
            self._to = None

    def _remix(self, frames: Floats, mono: Floats, window_start: int) -> None:
        """The weights change gradually through a window, since a step would click."""
        part = slice(max(0, window_start), window_start + self._window_frames)
        mixed = _weighted(frames[part], self._to)
        if self._from is not self._to:
            places = np.arange(len(mixed), dtype=np.float32) + (part.start - window_start)
            before = _weighted(frames[part], self._from)
            mixed = before + (mixed - before) * (places / self._window_frames)
        mono[part] = mixed


class Limiter:
    """Turns down a stream that goes far over full scale, by its highest peak so far.

    It lets go once the audio is within full scale again, so that one glitch deafens nothing.
    """

    def __init__(self, rate_hz: int) -> None:
        self._release_frames = round(_RELEASE_S * rate_hz)
        self._peak = 0.0  # 0 while it does nothing
        self._calm_frames = 0

    def push(self, frames: Floats, peak: float) -> Floats:
        """`peak` is the highest magnitude in `frames`."""
        if not len(frames) or (not self._peak and peak <= _OVERLOAD):
            return frames
        levels, divisors, done = np.abs(frames).max(axis=1), np.ones(len(frames), np.float32), 0
        while done < len(frames):
            peaks = self._peaks_until_release(levels[done:])
            divisors[done : done + len(peaks)] = np.maximum(1, _HEADROOM * peaks)
            done += len(peaks)
        return frames / divisors[:, None]

    def _peaks_until_release(self, levels: Floats) -> Floats:
        peaks: Floats = np.maximum.accumulate(np.where(levels > _OVERLOAD, levels, self._peak))
        peaks = np.maximum(peaks, self._peak)
        is_calm = (peaks > 0) & (levels <= np.maximum(1, peaks / _SPIKE_RATIO))
        places = np.arange(len(levels))
        calm = places - np.maximum.accumulate(np.where(is_calm, -1 - self._calm_frames, places))
        if (releases := np.flatnonzero(calm >= self._release_frames)).size:
            self._peak, self._calm_frames = 0.0, 0
            return peaks[: releases[0] + 1]
        self._peak, self._calm_frames = float(peaks[-1]), int(calm[-1])
        return peaks


class Resampler:
    """Converts a stream to another rate, block by block."""

    def __init__(self, from_hz: int, to_hz: int, channels: int = 1) -> None:
        self._stream = None
        if from_hz != to_hz:
            # HQ holds back some 30 ms more, and int8 features cannot tell the two apart.
            self._stream = soxr.ResampleStream(from_hz, to_hz, channels, quality="MQ")

    def push(self, samples: Floats) -> Floats:
        return self._stream.resample_chunk(samples) if self._stream else samples

    @property
    def held_samples(self) -> float:
        """Count what it has taken and not yet given, at the new rate."""
        return float(self._stream.delay()) if self._stream else 0.0

    def finish(self) -> Floats:
        """What is still held back. The resampler can then start afresh."""
        if not self._stream:
            return _NOTHING
        rest: Floats = self._stream.resample_chunk(_NOTHING, last=True)
        self._stream.clear()
        return rest


def read_all(source: Source, rate_hz: int, channel: int | None = None) -> Floats:
    """A whole finite source as mono samples. Closes it."""
    return np.concatenate(list(mono_pieces(source, rate_hz, channel)))


def mono_pieces(source: Source, rate_hz: int, channel: int | None = None) -> Iterator[Floats]:
    """The same, a piece at a time."""
    with closing(source):
        mixer = Mixer(source.name, source.rate_hz, channel)
        resampler = Resampler(source.rate_hz, rate_hz)
        for block in source.blocks():
            if len(block.frames):
                yield resampler.push(mixer.push(block.frames))
    yield resampler.finish()


def resampled(samples: Floats, from_hz: int, to_hz: int) -> Floats:
    resampler = Resampler(from_hz, to_hz)
    return np.concatenate([resampler.push(samples), resampler.finish()])


def _covariances(windows: Floats) -> Floats:
    """From (windows, frames, channels) to (windows, channels, channels), without any offset."""
    by_channel = windows.transpose(0, 2, 1).astype(np.float32, order="C")
    by_channel -= by_channel.mean(axis=2, keepdims=True)
    return by_channel @ by_channel.transpose(0, 2, 1)


def _weights_against_cancelling(covariances: Floats) -> Floats:
    """One loud channel leads, and the others join it in its phase.

    It outweighs them all, so a sound that is in phase, or on one channel alone, is still heard.
    """
    powers = covariances.diagonal()
    leader = int(np.argmax(powers >= powers.max() / 2))
    share = (1 - _LEADING_WEIGHT) / (len(powers) - 1)
    weights = np.where(covariances[leader] < 0, -share, share).astype(np.float32)
    weights[leader] = _LEADING_WEIGHT
    return weights


def _average(frames: Floats) -> Floats:
    mono: Floats = frames[:, 0].copy()
    if (channels := frames.shape[1]) > 1:
        # Channel by channel, so that the rounding does not depend on the block's length.
        for other in range(1, channels):
            mono += frames[:, other]
        mono /= channels
    return mono


def _weighted(frames: Floats, weights: Floats | None) -> Floats:
    if weights is None:
        return _average(frames)
    mono: Floats = frames[:, 0] * weights[0]
    for other in range(1, len(weights)):
        mono += frames[:, other] * weights[other]
    return mono
