"""Turns a missing optional package into the command that installs it."""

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
