"""Lends an input's latest samples to the live page, and keeps none while nobody looks."""

import threading
from collections import deque

from earmark.support.arrays import Floats
from earmark.support.clock import uptime_s

_WATCHED_S = 3.0  # after the last look
_HELD_S = 10.0  # since HLS comes in bursts


class AudioTap:
    """The input's thread only appends, so no browser can hold it up."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._blocks: deque[Floats] = deque()
        self._held_samples, self._rate_hz = 0, 1
        self._watched_until_s = 0.0

    @property
    def is_watched(self) -> bool:
        return uptime_s() < self._watched_until_s

    def hear(self, samples: Floats, rate_hz: int) -> None:
        is_watched = self.is_watched
        if not (is_watched or self._blocks):
            return
        with self._lock:
            most_samples = _HELD_S * rate_hz if is_watched and rate_hz == self._rate_hz else 0
            self._blocks.append(samples)
            self._held_samples, self._rate_hz = self._held_samples + len(samples), rate_hz
            while self._held_samples > most_samples:
                self._held_samples -= len(self._blocks.popleft())

    def take(self) -> tuple[list[Floats], int]:
        """The blocks since the last call, and their rate."""
        with self._lock:
            self._watched_until_s = uptime_s() + _WATCHED_S
            blocks, self._held_samples = list(self._blocks), 0
            self._blocks.clear()
            return blocks, self._rate_hz
