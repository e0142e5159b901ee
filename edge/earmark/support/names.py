"""Names as users give them: which was probably meant, and how to show one."""

from collections.abc import Iterable, Sequence

from earmark.errors import SettingError

_MOST_SHOWN = 60


def printable(text: str) -> str:
    """A file's name may hold bytes that are not UTF-8, which JSON cannot."""
    return text.encode(errors="replace").decode()


def counted(count: int, one: str, many: str = "") -> str:
    return f"{count:,} {one if count == 1 else many or f'{one}s'}"


def duration_text(length_s: float) -> str:
    if length_s < 120:
        return f"{length_s:.1f} s"
    return f"{length_s / 60:.0f} min" if length_s < 7_200 else f"{length_s / 3_600:,.1f} h"


def suggest(name: str, known: Sequence[str]) -> str:
    import difflib

    by_folded = {each.lower(): each for each in known}
    nearest = difflib.get_close_matches(name.lower(), by_folded, n=1)
    if len(known) <= _MOST_SHOWN:
        guess = f"Did you mean {by_folded[nearest[0]]!r}? " if nearest else ""
        return f"{guess}Choose from: {', '.join(known)}."
    holding = sorted((each for each in by_folded if name.lower() in each), key=len)[:4]
    guesses = " or ".join(repr(by_folded[each]) for each in dict.fromkeys(holding + nearest))
    return (
        f"Did you mean {guesses}? " if guesses else ""
    ) + "`earmark models MODEL` lists its classes."


def check_known(names: Iterable[str], known: Sequence[str], kind: str) -> None:
    known_set = set(known)
    for name in names:
        if name not in known_set:
            raise SettingError(f"{name!r} is not {kind}", suggest(name, known))


def rejoin_commas(pieces: Sequence[str], known: Iterable[str]) -> list[str]:
    """Mends the labels that splitting a list at its commas has cut up. The longest fit wins."""
    by_pieces = {tuple(map(str.strip, label.split(","))): label for label in known if "," in label}
    names, at = [], 0
    while at < len(pieces):
        fits = (
            n for n in range(len(pieces) - at, 1, -1) if tuple(pieces[at : at + n]) in by_pieces
        )
        count = next(fits, 1)
        names.append(by_pieces.get(tuple(pieces[at : at + count]), pieces[at]))
        at += count
    return names
