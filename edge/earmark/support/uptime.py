"""The clock for all intervals: it never jumps, and it counts the time spent suspended."""

import time

_CLOCK = getattr(time, "CLOCK_BOOTTIME", None)


def uptime_s() -> float:
    return time.monotonic() if _CLOCK is None else time.clock_gettime(_CLOCK)
