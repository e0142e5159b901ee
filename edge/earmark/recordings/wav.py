"""Reads WAV, RF64, W64, AIFF, CAF and AU, in order or from any point.

Their headers state a length, which is often wrong.
"""

from bisect import bisect_right
from collections.abc import Iterator
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from earmark.audio.coding import Coding
from earmark.audio.source import BLOCK_VALUES, Block, check_format, no_audio, warn, warn_unclosed
from earmark.errors import AudioError
from earmark.recordings.audiomoth import BLOCK_BYTES, find_skips
from earmark.recordings.raw_file import RawFile
from earmark.recordings.wav_header import Chunk
from earmark.recordings.wav_layout import Layout
from earmark.support.arrays import Floats

_MAX_SKIPPED_BYTES = 2**32  # an AudioMoth ends a file before it would expand to more
_SETTLING_BLOCKS = 4  # GSM's output depends a little on the blocks before
# What lies beyond a stated length may be left from other files, and as floats can be anything.
_MAX_UNSTATED_AMPLITUDE = 1e5


class _Stretch(NamedTuple):
    start: int | None  # in the file, or None for one that the recorder skipped
    frames: int


class ChunkedSource:
    """`frames` is its true length."""

    live = False

    def __init__(self, raw: RawFile, layout: Layout, coding: Coding, is_triggered: bool) -> None:
        self.name, self._raw, self._layout, self._coding = str(raw.path), raw, layout, coding
        self.rate_hz, self.channels = coding.rate_hz, coding.channels
        check_format(self.name, self.rate_hz, self.channels)
        self._is_triggered = is_triggered and (coding.kind, coding.block_bytes) == ("signed", 2)
        self._stretches = [x for audio in layout.audio for x in self._divide(audio) if x.frames]
        self._firsts = [0, *accumulate(each.frames for each in self._stretches)]
        self.frames = self._firsts[-1]
        skipped = sum(each.frames for each in self._stretches if each.start is None)
        if 2 * skipped > _MAX_SKIPPED_BYTES * layout.recordings:
            cause = f"{self.name} claims to skip {skipped / self.rate_hz / 3600:.0f} hours"
            raise AudioError(cause, "It is damaged. Copy it again.")
        if layout.is_mixed:
            cause = f"After {self.frames / self.rate_hz:.1f} s, {self.name} changes its format"
            raise AudioError(cause, "Join recordings with sox or ffmpeg, not cat.")
        if not self.frames:
            raise no_audio(self.name)

    def _divide(self, audio: Chunk) -> Iterator[_Stretch]:
        def frames(size: int) -> int:
            return size // self._coding.block_bytes * self._coding.block_frames

        start = audio.start
        for block_start, size in find_skips(self._raw, audio) if self._is_triggered else ():
            yield _Stretch(start, frames(block_start - start))
            yield _Stretch(None, frames(size))
            start = block_start + BLOCK_BYTES
        yield _Stretch(start, frames(audio.stop - start))

    def stored_frames(self) -> tuple[list[int], list[int]]:
        """Where each stretch begins and the last ends: truly, and in a player that skips."""
        lengths = (BLOCK_BYTES // 2 if x.start is None else x.frames for x in self._stretches)
        return self._firsts, [0, *accumulate(lengths)]

    def blocks(self) -> Iterator[Block]:
        if self._layout.is_cut or self._layout.is_understated:
            warn_unclosed(self.name)
        if self._layout.recordings > 1:
            warn(f"{self.name} is {self._layout.recordings} recordings, which are timed as one.")
        most = BLOCK_VALUES // self.channels
        for stretch in self._stretches:
            for first in range(0, stretch.frames, most):
                frames = self._read(stretch, first, min(most, stretch.frames - first))
                yield Block(frames, is_gap=stretch.start is None)

    def read(self, first: int, count: int) -> Floats:
        """(frames, channels), and fewer at the end."""
        pieces, stop = [np.zeros((0, self.channels), np.float32)], min(first + count, self.frames)
        while first < stop:
            index = bisect_right(self._firsts, first) - 1
            count = min(stop, self._firsts[index + 1]) - first
            pieces.append(self._read(self._stretches[index], first - self._firsts[index], count))
            first += count
        return np.concatenate(pieces)

    def _read(self, stretch: _Stretch, first: int, count: int) -> Floats:
        if stretch.start is None:
            return np.zeros((count, self.channels), np.float32)
        size, frames_each = self._coding.block_bytes, self._coding.block_frames
        block = max(0, first // frames_each - _SETTLING_BLOCKS * (frames_each > 1))
        wanted = (-(-(first + count) // frames_each) - block) * size
        data = self._raw.read(stretch.start + block * size, wanted)
        if len(data) < wanted:
            raise AudioError(f"{self.name} shrank while it was read", "Try again.")
        try:
            frames = self._coding.decode(data)[first - block * frames_each :][:count]
        except AudioError as error:
            raise AudioError(f"{self.name} is damaged", error.fix) from None
        if self._coding.kind == "float" and self._layout.is_understated:
            frames[~(np.abs(frames) < _MAX_UNSTATED_AMPLITUDE)] = 0
        return frames

    def close(self) -> None:
        self._raw.close()
