"""Hides what C libraries print, unless the log is verbose."""

import logging
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TextIO

_STDERR_FD = 2


class _Redirection:
    """Threads share one standard error: the first to come hides it, and the last restores it."""

    def __init__(self) -> None:
        # Re-entrant, since a finalizer that hides output can run in the middle of these methods.
        self._lock = threading.RLock()
        self._users = 0
        self._real_fd: int | None = None

    def begin(self) -> None:
        with self._lock:
            self._users += 1
            if self._users == 1:
                with open(os.devnull, "wb") as null:  # noqa: PTH123
                    self._real_fd = os.dup(_STDERR_FD)
                    os.dup2(null.fileno(), _STDERR_FD)

    def end(self) -> None:
        with self._lock:
            if self._users == 1 and self._real_fd is not None:
                os.dup2(self._real_fd, _STDERR_FD)
                os.close(self._real_fd)
                self._real_fd = None
            self._users -= 1

    def copy_of_real_fd(self) -> int:
        with self._lock:
            return os.dup(_STDERR_FD if self._real_fd is None else self._real_fd)


_REDIRECTION = _Redirection()


def _should_hide() -> bool:
    return sys.stderr is not None and not logging.getLogger("earmark").isEnabledFor(logging.DEBUG)


def unhidden_stderr() -> TextIO | None:
    """For the log, whose other threads must still be heard while native output is hidden."""
    if sys.stderr is None:
        return None
    return os.fdopen(_REDIRECTION.copy_of_real_fd(), "w", buffering=1, errors="backslashreplace")


@contextmanager
def native_output_hidden() -> Iterator[None]:
    if not _should_hide():
        yield
        return
    sys.stderr.flush()
    try:
        _REDIRECTION.begin()
        yield
    finally:
        _REDIRECTION.end()


def hide_native_output_for_good() -> None:
    """For the end of the process: LiteRT's GPU support also prints as it is unloaded."""
    if _should_hide():
        _REDIRECTION.begin()
