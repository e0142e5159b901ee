"""A clean stop on SIGTERM or Ctrl-C."""

import signal
import time
from collections.abc import Iterator
from contextlib import contextmanager

from earmark.support.clock import uptime_s

_POLL_S = 0.2
_SIGNALS = (signal.SIGTERM, signal.SIGINT)


class Stop:
    """A plain flag, since a handler that took a lock could find it held by its own thread."""

    def __init__(self) -> None:
        self.requested = False

    @contextmanager
    def on_signals(self) -> Iterator[None]:
        previous = [signal.signal(number, self._handle) for number in _SIGNALS]
        try:
            yield
        finally:
            for number, handler in zip(_SIGNALS, previous, strict=True):
                signal.signal(number, handler)

    def _handle(self, *_: object) -> None:
        self.requested = True

    def sleep(self, duration_s: float) -> None:
        deadline_s = uptime_s() + duration_s
        while not self.requested and (left_s := deadline_s - uptime_s()) > 0:
            time.sleep(min(left_s, _POLL_S))
