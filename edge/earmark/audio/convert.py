"""From a source's own rate and channels to the mono samples that a model hears."""

from contextlib import closing

import numpy as np
import soxr

from earmark.audio.source import Source
from earmark.errors import AudioError, SettingError
from earmark.support.arrays import Floats

# Float files may go over full scale, but beyond this they are damaged, and would overflow.
_MAX_AMPLITUDE = 1e10
_NOTHING = np.zeros(0, np.float32)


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
    """The average of the channels, or the one that is chosen."""
    peak_of(frames := only_channel(frames, name, channel), name)
    mono: Floats = frames[:, 0].copy()
    if (channels := frames.shape[1]) > 1:
        # Channel by channel, so that the rounding does not depend on the block's length.
        for other in range(1, channels):
            mono += frames[:, other]
        mono /= channels
    return mono


class Resampler:
    """Converts a stream to another rate, block by block."""

    def __init__(self, from_hz: int, to_hz: int, channels: int = 1) -> None:
        self._stream = None
        if from_hz != to_hz:
            # HQ holds back some 30 ms more, and int8 features cannot tell the two apart.
            self._stream = soxr.ResampleStream(from_hz, to_hz, channels, quality="MQ")

    def push(self, samples: Floats) -> Floats:
        return self._stream.resample_chunk(samples) if self._stream else samples

    def finish(self) -> Floats:
        """What is still held back. The resampler can then start afresh."""
        if not self._stream:
            return _NOTHING
        rest: Floats = self._stream.resample_chunk(_NOTHING, last=True)
        self._stream.clear()
        return rest


def read_all(source: Source, rate_hz: int, channel: int | None = None) -> Floats:
    """A whole finite source as mono samples. Closes it."""
    resampler = Resampler(source.rate_hz, rate_hz)
    with closing(source):
        blocks = (block.frames for block in source.blocks() if len(block.frames))
        pieces = [resampler.push(to_mono(frames, source.name, channel)) for frames in blocks]
    return np.concatenate([*pieces, resampler.finish()])
