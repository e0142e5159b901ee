"""Uptime, which times all intervals, and how it relates to the calendar."""

import ctypes
import sys
import time
import uuid
from datetime import date
from functools import cache
from pathlib import Path

import msgspec

_CLOCK = getattr(time, "CLOCK_BOOTTIME", None)

_TIME_ERROR = 5  # what adjtimex returns while the clock is not synchronized
_TIMEX_BYTES = 512
_FIRST_PLAUSIBLE_DAY = date(2024, 1, 1)
_LEAST_STEP_S = 0.01  # NTP steps a clock only by far more

_gps_boot_unix_s: float | None = None
_system_boot_unix_s = 0.0


def uptime_s() -> float:
    return time.monotonic() if _CLOCK is None else time.clock_gettime(_CLOCK)


class ClockReading(msgspec.Struct, frozen=True):
    """When this boot began, by the best clock that there was. `synced` is by NTP or GPS."""

    boot_id: str
    boot_unix_s: float
    synced: bool


def read_clock() -> ClockReading:
    """Read the system clock if NTP has set it or GPS has given no time, and else GPS's time."""
    is_synced = _is_synced()
    if not is_synced and _gps_boot_unix_s is not None:
        return ClockReading(_boot_id(), _gps_boot_unix_s, synced=True)
    return ClockReading(_boot_id(), _boot_by_system_clock(), is_synced)


def _boot_by_system_clock() -> float:
    """The very same number until the clock is set, so that an event has one time everywhere."""
    global _system_boot_unix_s
    # The thread can be held up between any two of these.
    before_s, now_unix_s, after_s = uptime_s(), time.time(), uptime_s()
    earliest, latest = now_unix_s - after_s, now_unix_s - before_s
    if not earliest - _LEAST_STEP_S <= _system_boot_unix_s <= latest + _LEAST_STEP_S:
        _system_boot_unix_s = earliest
    return _system_boot_unix_s


def unix_s() -> float:
    """Return the time by `read_clock`. A device uses this for dates, and not `time.time`."""
    return time.time() if _gps_boot_unix_s is None else read_clock().boot_unix_s + uptime_s()


def is_clock_set(time_unix_s: float) -> bool:
    """Say whether a clock that shows this time has ever been set."""
    return date.fromtimestamp(time_unix_s) >= _FIRST_PLAUSIBLE_DAY


def set_gps_clock(boot_unix_s: float) -> None:
    """Note when this boot began by GPS. The system clock stays as it is."""
    global _gps_boot_unix_s
    _gps_boot_unix_s = boot_unix_s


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
