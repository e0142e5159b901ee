"""Lines up a reference with an estimate, recording by recording."""

import contextlib
import logging
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

from earmark.audio.seeking.opening import true_length
from earmark.errors import AudioError, DataError
from earmark.events import Event
from earmark.formats.labels import with_one_spelling
from earmark.formats.names import NameIndex
from earmark.support.names import counted
from earmark_export.scoring.side import Side

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Paired:
    reference: list[list[Event]]
    estimate: list[list[Event]]
    lengths_s: list[float]


def pair_tables(reference: Path, estimate: Path, label_column: str | None = None) -> Paired:
    """Each is a table or a folder of them. A recording that one side lacks has no events there."""
    expected, found = Side(reference, label_column), Side(estimate, None)
    partners = _partners(expected, found)
    for own, key in partners.items():
        if audio := expected.audio.get(key) or found.audio.get(own):
            expected.audio[key] = found.audio[own] = audio
    true, ours = expected.events(), found.events()
    both = {key: (events, list[Event]()) for key, events in true.items()}
    for own, key in partners.items():
        both[key][1].extend(ours[own])
    strays = {own: events for own, events in ours.items() if own not in partners}
    pairs = [*both.values(), *(([], events) for events in strays.values())]
    spellings: dict[str, str] = {}
    sides = [[with_one_spelling(pair[i], spellings) for pair in pairs] for i in (0, 1)]
    paths = [*map(expected.audio.get, both), *map(found.audio.get, strays)]
    lengths_s = [_length_s(path, [*a, *b]) for path, (a, b) in zip(paths, pairs, strict=True)]
    paired = set(partners.values())
    _warn_of([x for x in true if true[x] and x not in paired], estimate, "missed")
    _warn_of([x for x in strays if strays[x]], reference, "false")
    for side in (expected, found):
        _log.info("%s", side.summary())
    return Paired(sides[0], sides[1], lengths_s)


def _partners(expected: Side, found: Side) -> dict[str, str]:
    """From the estimate's recordings to the reference's."""
    is_one_each = len(expected.recordings) == len(found.recordings) == 1
    if is_one_each and (expected.is_nameless or found.is_nameless):
        return dict(zip(found.recordings, expected.recordings, strict=True))
    index = NameIndex()
    for key, mention in expected.recordings.items():
        index.add(key, mention.paths)
    matches = index.match(list(found.recordings.values()))
    for doubt in matches.doubts.values():
        raise doubt
    for side in (
        x for x in (expected, found) if x.is_nameless and not (matches.keys or x.is_empty)
    ):
        message = "Warning: Nothing says which recording %s is of. Name it for that, as a.txt."
        _log.warning(message, side.path)
    if not (matches.keys or any(x.is_empty or x.is_nameless for x in (expected, found))):
        first, second = (next(iter(side.recordings)) for side in (expected, found))
        raise DataError(
            f"{expected.path} and {found.path} have no recording in common: "
            f"the first names {first!r}, and the second {second!r}",
            "Name the recordings alike in both. A table with no column of names goes by its own.",
        )
    return {own: matches.keys[x] for own, x in found.recordings.items() if x in matches.keys}


def _warn_of(unpaired: Collection[str], other: Path, verdict: str) -> None:
    if unpaired:
        message = "Warning: %s lacks %s, such as %s, so the events there count as %s."
        _log.warning(message, other, counted(len(unpaired), "recording"), min(unpaired), verdict)


def _length_s(recording: Path | None, events: list[Event]) -> float:
    """The audio's, if that was found. Else the last offset stands in."""
    with contextlib.suppress(AudioError):
        if recording:
            frames, rate_hz = true_length(recording)
            return frames / rate_hz
    return max((event.offset_s for event in events), default=0.0)
