"""Names as users give them: which was probably meant, and how to show one."""

import difflib
from collections.abc import Iterable, Sequence

from earmark.errors import SettingError


def printable(text: str) -> str:
    """A file's name may hold bytes that are not UTF-8, which JSON cannot."""
    return text.encode(errors="replace").decode()


def suggest(name: str, known: Sequence[str]) -> str:
    nearest = difflib.get_close_matches(name.lower(), known, n=1)
    guess = f"Did you mean {nearest[0]!r}? " if nearest else ""
    return f"{guess}Choose from: {', '.join(known)}."


def check_known(names: Iterable[str], known: Sequence[str], kind: str) -> None:
    for name in names:
        if name not in known:
            raise SettingError(f"{name!r} is not {kind}", suggest(name, known))
