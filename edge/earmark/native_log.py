"""Hides what C libraries print, unless the log is verbose."""

import logging
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager

_STDERR_FD = 2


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
