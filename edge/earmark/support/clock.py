"""Uptime, which times all intervals, and how it relates to the calendar."""

import ctypes
import sys
import time
import uuid
from functools import cache
from pathlib import Path

import msgspec

_CLOCK = getattr(time, "CLOCK_BOOTTIME", None)

_TIME_ERROR = 5  # what adjtimex returns while the clock is not synchronized
_TIMEX_BYTES = 512


def uptime_s() -> float:
    return time.monotonic() if _CLOCK is None else time.clock_gettime(_CLOCK)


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
