"""Hides what C libraries print, unless the log is verbose."""

import logging
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TextIO

_STDERR_FD = 2


def unhidden_stderr() -> TextIO | None:
    """For the log, whose other threads must still be heard while native output is hidden."""
    if sys.stderr is None:
        return None
    return os.fdopen(os.dup(_STDERR_FD), "w", buffering=1, errors="backslashreplace")


@contextmanager
def native_output_hidden() -> Iterator[None]:
    if logging.getLogger("earmark").isEnabledFor(logging.DEBUG) or sys.stderr is None:
        yield
        return
    sys.stderr.flush()
    original = os.dup(_STDERR_FD)
    null = os.open(os.devnull, os.O_WRONLY)
    try:
        os.dup2(null, _STDERR_FD)
        yield
    finally:
        os.dup2(original, _STDERR_FD)
        os.close(original)
        os.close(null)


def hide_native_output_for_good() -> None:
    """For the end of the process: LiteRT's GPU support also prints as it is unloaded."""
    if not logging.getLogger("earmark").isEnabledFor(logging.DEBUG):
        os.dup2(os.open(os.devnull, os.O_WRONLY), _STDERR_FD)
