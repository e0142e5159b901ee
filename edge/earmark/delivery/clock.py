"""From a position in the audio to uptime, and from uptime to the calendar."""

import ctypes
import math
import sys
import time
import uuid
from functools import cache
from pathlib import Path

import msgspec

from earmark.support.uptime import uptime_s

_TIME_ERROR = 5  # what adjtimex returns while the clock is not synchronized
_TIMEX_BYTES = 512
_WINDOW_S = 5.0
_PACED_WITHIN_S = 0.1


class ClockReading(msgspec.Struct, frozen=True):
    """What the system clock said about when this boot began."""

    boot_id: str
    boot_unix_s: float
    synced: bool


def read_clock() -> ClockReading:
    return ClockReading(_boot_id(), time.time() - uptime_s(), _is_synced())


@cache
def _boot_id() -> str:
    try:
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    except OSError:
        return str(uuid.uuid4())


@cache
def _libc() -> ctypes.CDLL:
    return ctypes.CDLL(None)


def _is_synced() -> bool:
    """The kernel's own view, which chrony, ntpd and systemd-timesyncd all keep up."""
    if not sys.platform.startswith("linux"):
        return False
    # A zeroed request only reads.
    return bool(0 <= _libc().adjtimex(ctypes.create_string_buffer(_TIMEX_BYTES)) < _TIME_ERROR)


class StreamClock:
    """Follows the uptime at which a stream's sample 0 was heard, as the sound card drifts.

    Audio can only arrive late, so the earliest arrival in each window is the truest.
    """

    def __init__(self, now_s: float, live: bool) -> None:
        self._origin_s = now_s
        self._live = live
        self._window_end_s = _WINDOW_S
        self._earliest_s = self._previous_s = math.inf

    def observe(self, position_s: float, arrived_at_s: float) -> None:
        self._earliest_s = min(self._earliest_s, arrived_at_s - position_s)
        if self._live and (self._earliest_s < self._origin_s or self._previous_s == math.inf):
            self._origin_s = self._earliest_s
        if position_s >= self._window_end_s:
            # A pipe may carry a recording at any speed. Only one in real time follows the clock.
            if self._live or abs(self._earliest_s - self._previous_s) < _PACED_WITHIN_S:
                self._origin_s = self._earliest_s
            self._previous_s, self._earliest_s = self._earliest_s, math.inf
            self._window_end_s = position_s + _WINDOW_S

    def resume(self, position_s: float, now_s: float) -> None:
        """The audio goes on after a pause of unknown length."""
        self._origin_s = max(self._origin_s, now_s - position_s)
        self._earliest_s = math.inf

    def uptime_at_s(self, position_s: float) -> float:
        return self._origin_s + position_s
