"""A clean stop on SIGTERM or Ctrl-C."""

import os
import select
import signal
import time
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from earmark.support.clock import uptime_s

_POLL_S = 0.2
_SIGNALS = (signal.SIGTERM, signal.SIGINT)


class Stop:
    """A plain flag and a pipe, since a handler that took a lock could wait for its own thread."""

    def __init__(self) -> None:
        self.requested = False
        self._reading, self._writing = os.pipe()
        for descriptor in (self._reading, self._writing):
            os.set_blocking(descriptor, False)
            # At the exit, other threads may still be writing.
            weakref.finalize(self, os.close, descriptor).atexit = False

    @contextmanager
    def on_signals(self) -> Iterator[None]:
        previous = [signal.signal(number, self._handle) for number in _SIGNALS]
        # The kernel may give a signal to another thread, which would leave this one waiting.
        previous_descriptor = signal.set_wakeup_fd(self._writing, warn_on_full_buffer=False)
        try:
            yield
        finally:
            signal.set_wakeup_fd(previous_descriptor)
            for number, handler in zip(_SIGNALS, previous, strict=True):
                signal.signal(number, handler)

    def _handle(self, *_: object) -> None:
        self.requested = True
        self.wake()

    def wake(self) -> None:
        """End a `wait`, from any thread."""
        with suppress(BlockingIOError):
            os.write(self._writing, b".")

    def wait(self, timeout_s: float | None) -> None:
        """Wait for a signal or a `wake`. This is for the main thread alone."""
        if select.select([self._reading], [], [], timeout_s)[0]:
            os.read(self._reading, 2**16)

    def sleep(self, duration_s: float) -> None:
        deadline_s = uptime_s() + duration_s
        while not self.requested and (left_s := deadline_s - uptime_s()) > 0:
            time.sleep(min(left_s, _POLL_S))
