"""Wraps imports: to name the extra that a missing package is in, and to make them cheaper."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager

from earmark.errors import EarmarkError


@contextmanager
def needs_extra(extra: str, purpose: str, first: str = "") -> Iterator[None]:
    """Wrap the imports of an extra's packages."""
    try:
        yield
    except ImportError as error:
        raise EarmarkError(
            f"{purpose} needs a package that is not installed ({error.name or error})",
            f"Run {first}`pip install '.[{extra}]'` in Earmark's checkout.",
        ) from error


@contextmanager
def lasting_imports(saves_memory: bool = False) -> Iterator[None]:
    """Modules stay for good, so spare the garbage collector searching them, now and at the exit.

    With `saves_memory`, it searches them once, which frees 0.4 MB and slows the start a little.
    """
    gc.disable()
    try:
        yield
        if saves_memory:
            gc.collect()
        gc.freeze()
    finally:
        gc.enable()
