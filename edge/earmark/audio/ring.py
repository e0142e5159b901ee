"""The preallocated buffer between a capture thread and the detector."""

import threading

import numpy as np

from earmark.audio.source import BLOCK_VALUES, NO_AUDIO_YET, Block
from earmark.support.arrays import Floats
from earmark.support.clock import uptime_s


class Ring:
    """The newest frames of a stream, addressed by their position in it."""

    def __init__(self, capacity_frames: int, channels: int) -> None:
        self._frames = np.zeros((capacity_frames, channels), np.float32)
        self.written = 0
        self._first_held = 0

    @property
    def oldest(self) -> int:
        return max(self._first_held, self.written - len(self._frames))

    def grow_to(self, capacity_frames: int) -> None:
        if capacity_frames > len(self._frames):
            held = self.copy(self.oldest, self.written)
            self._first_held = self.written = self.oldest
            self._frames = np.zeros((capacity_frames, held.shape[1]), np.float32)
            self.write(held)

    def write(self, frames: Floats) -> None:
        capacity = len(self._frames)
        kept = frames[-capacity:]
        self.written += len(frames)
        start = (self.written - len(kept)) % capacity
        before_wrap = min(len(kept), capacity - start)
        self._frames[start : start + before_wrap] = kept[:before_wrap]
        self._frames[: len(kept) - before_wrap] = kept[before_wrap:]

    def skip(self, count: int) -> None:
        """Leave a hole, which must not be read."""
        self.written += count

    def clear(self) -> None:
        self.written = self._first_held = 0

    def copy(self, start: int, stop: int) -> Floats:
        """Frames `start` to `stop`, or as many of them as are still held."""
        start = max(start, self.oldest)
        count = max(0, min(stop, self.written) - start)
        first = self._frames[start % len(self._frames) :][:count]
        return np.concatenate([first, self._frames[: count - len(first)]])


class CaptureBuffer:
    """One thread writes and never waits. If the reader falls behind, the oldest audio goes."""

    def __init__(self, rate_hz: int, channels: int, capacity_s: float = 4.0) -> None:
        self._rate_hz = rate_hz
        self._ring = Ring(round(capacity_s * rate_hz), channels)
        self._block_frames = BLOCK_VALUES // channels
        self._arrival = threading.Condition()
        self._read = self._wanted_frames = 0
        self._overflowed, self._missing_s = False, 0.0
        self.written_at_s = uptime_s()

    def write(self, frames: Floats, overflowed: bool = False, missing_s: float = 0.0) -> None:
        with self._arrival:
            self._ring.write(frames)
            self._overflowed |= overflowed or missing_s > 0
            self._missing_s += missing_s
            self.written_at_s = uptime_s()
            if self._has_enough():
                self._arrival.notify()

    def _has_enough(self) -> bool:
        return self._ring.written - self._read >= max(1, self._wanted_frames)

    def read(self, timeout_s: float, wanted_frames: int = 0) -> Block:
        """Wait for so many frames. If they are late by the timeout, give those that have come."""
        with self._arrival:
            self._wanted_frames = wanted_frames
            self._arrival.wait_for(self._has_enough, timeout_s + wanted_frames / self._rate_hz)
            if self._ring.written == self._read:
                return NO_AUDIO_YET
            start = max(self._read, self._ring.oldest)
            frames = self._ring.copy(start, start + self._block_frames)
            lost_frames, self._read = start - self._read, start + len(frames)
            overflowed, self._overflowed = self._overflowed, False
            missing_s, self._missing_s = self._missing_s, 0.0
            backlog_s = (self._ring.written - self._read) / self._rate_hz
            if not backlog_s:
                # With a reader that keeps up, only the first pages then take memory.
                self._ring.clear()
                self._read = 0
            return Block(
                frames, lost_frames, self.written_at_s - backlog_s, overflowed, missing_s=missing_s
            )
