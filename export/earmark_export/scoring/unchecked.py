"""A review's unchecked rows are a model's guesses, and no truth to score against."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from earmark.events import Event
from earmark.tables.review import Reviewed
from earmark_export.scoring.counts import labels_of


@dataclass
class Compared:
    """One recording's events on both sides. `reviewed` has the rows of a reference review."""

    reference: list[Event]
    estimate: list[Event]
    reviewed: list[Reviewed]
    audio: Path | None


def checked_only(recordings: Sequence[Compared]) -> list[Compared]:
    """Leave out the unchecked rows, and the estimate's events that nobody has judged.

    Those are the events at an unchecked row, and all of a recording or a class that has only
    unchecked rows.
    """
    judged = [_judged(x.reviewed) if x.reviewed else x.reference for x in recordings]
    unchecked = [[row.event for row in x.reviewed if row.review == "unchecked"] for x in recordings]
    unknown, kept = set(labels_of(unchecked)) - set(labels_of(judged)), []
    for each, heard, guesses in zip(recordings, judged, unchecked, strict=True):
        found = [event for event in each.estimate if event.label not in unknown]
        if not guesses:
            kept.append(replace(each, estimate=found))
        elif heard:
            true = [x.event for x in each.reviewed if x.review not in ("unchecked", "rejected")]
            kept.append(
                replace(each, reference=true, estimate=_judged_among(found, guesses, heard))
            )
    return kept


def _judged(rows: Sequence[Reviewed]) -> list[Event]:
    """What a person has heard: each checked event, both as it stands and as it was detected."""
    checked = (row for row in rows if row.review != "unchecked")
    return [event for row in checked for event in (row.event, row.detected) if event]


def _judged_among(found: list[Event], guesses: list[Event], judged: list[Event]) -> list[Event]:
    """An event goes with the row of its class that it fits best, if it overlaps any."""
    rows: dict[str, list[tuple[Event, bool]]] = {}
    for is_judged, events in ((False, guesses), (True, judged)):
        for event in events:
            rows.setdefault(event.label, []).append((event, is_judged))

    def counts(event: Event) -> bool:
        fits = (
            (_shared(event, row), is_judged)
            for row, is_judged in rows.get(event.label, ())
            if row.onset_s <= event.offset_s and event.onset_s <= row.offset_s
        )
        return max([(0.0, True), *fits])[1]

    return list(filter(counts, found))


def _shared(a: Event, b: Event) -> float:
    """The share of their joint length that both cover."""
    joint_s = max(a.offset_s, b.offset_s) - min(a.onset_s, b.onset_s)
    return (min(a.offset_s, b.offset_s) - max(a.onset_s, b.onset_s)) / joint_s if joint_s else 1.0
