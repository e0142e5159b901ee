"""Segment and event F1 (Mesaros, Heittola and Virtanen, 2016), and balanced accuracy."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from earmark.events import Event
from earmark_export.data.targets import frame_classes

COLLAR_S = 0.2
OFFSET_SHARE = 0.2
# Times are decimal, so a boundary that lies exactly on a limit must not fall either way by chance.
_SLACK = 1e-6
_FRAME_S = 0.01
# In points of segment F1: a point of event F1, and one false alarm an hour.
_EVENT_F1_WORTH, FALSE_ALARM_COST = 0.3, 0.004


@dataclass(frozen=True, slots=True)
class Counts:
    matched: int = 0
    expected: int = 0
    found: int = 0

    def __add__(self, other: "Counts") -> "Counts":
        return Counts(
            self.matched + other.matched, self.expected + other.expected, self.found + other.found
        )

    @property
    def f1(self) -> float:
        return 2 * self.matched / max(1, self.expected + self.found)


Counter = Callable[[Sequence[Event], Sequence[Event]], Counts]
Recordings = Sequence[Sequence[Event]]


def count_segments(
    reference: Sequence[Event], estimate: Sequence[Event], segment_s: float = 1.0
) -> Counts:
    expected, found = _segments(reference, segment_s), _segments(estimate, segment_s)
    return Counts(len(expected & found), len(expected), len(found))


def _segments(events: Iterable[Event], segment_s: float) -> set[int]:
    touched: set[int] = set()
    for event in events:
        first = math.floor(event.onset_s / segment_s + _SLACK)
        touched.update(range(first, math.ceil(event.offset_s / segment_s - _SLACK)))
    return touched


def count_events(reference: Sequence[Event], estimate: Sequence[Event]) -> Counts:
    """The most pairs that can be made with both boundaries inside their collars."""
    candidates = [
        [index for index, found in enumerate(estimate) if _within_collars(expected, found)]
        for expected in reference
    ]
    partners: dict[int, int] = {}

    def pair(expected: int, tried: set[int]) -> bool:
        for found in candidates[expected]:
            if found not in tried:
                tried.add(found)
                if found not in partners or pair(partners[found], tried):
                    partners[found] = expected
                    return True
        return False

    matched = sum(pair(expected, set()) for expected in range(len(reference)))
    return Counts(matched, len(reference), len(estimate))


def _within_collars(expected: Event, found: Event) -> bool:
    offset_collar_s = max(COLLAR_S, OFFSET_SHARE * (expected.offset_s - expected.onset_s))
    return (
        abs(found.onset_s - expected.onset_s) <= COLLAR_S + _SLACK
        and abs(found.offset_s - expected.offset_s) <= offset_collar_s + _SLACK
    )


def class_f1(count: Counter, reference: Recordings, estimate: Recordings, label: str) -> float:
    """One class's F1, with the counts pooled over the recordings."""
    total = Counts()
    for pair in zip(reference, estimate, strict=True):
        expected, found = ([event for event in side if event.label == label] for side in pair)
        if expected or found:
            total += count(expected, found)
    return total.f1


def mean_f1(count: Counter, reference: Recordings, estimate: Recordings) -> float:
    """The average over the classes that the reference holds."""
    labels = sorted({event.label for events in reference for event in events})
    scores = [class_f1(count, reference, estimate, label) for label in labels]
    return sum(scores) / max(1, len(scores))


def false_alarms_per_hour(reference: Recordings, estimate: Recordings, scene_s: float) -> float:
    """Events found in the scenes that hold none."""
    quiet = [found for expected, found in zip(reference, estimate, strict=True) if not expected]
    return sum(map(len, quiet)) / (max(1, len(quiet)) * scene_s / 3600)


@dataclass(frozen=True, slots=True)
class Merit:
    """What a class's thresholds are chosen by."""

    quality: float
    false_alarms_per_hour: float

    def at(self, false_alarm_cost: float = FALSE_ALARM_COST) -> float:
        return self.quality - false_alarm_cost * self.false_alarms_per_hour


def class_merit(reference: Recordings, estimate: Recordings, label: str, scene_s: float) -> Merit:
    own = [[event for event in events if event.label == label] for events in estimate]
    quality = class_f1(count_segments, reference, own, label)
    quality += _EVENT_F1_WORTH * class_f1(count_events, reference, own, label)
    return Merit(quality, false_alarms_per_hour(reference, own, scene_s))


def class_recalls(expected: np.ndarray, found: np.ndarray) -> dict[int, float]:
    """By class number, over frames. Their mean is the balanced accuracy."""
    present = np.unique(expected).tolist()
    return {column: float((found[expected == column] == column).mean()) for column in present}


def loudness_scores(
    reference: Recordings, estimate: Recordings, classes: Sequence[str], lengths_s: Sequence[float]
) -> dict[str, float]:
    """The CNN-TCN paper's two measures, on 10 ms frames. No music is a class, and a segment."""
    expected, found = (
        [
            frame_classes(events, classes, round(length_s / _FRAME_S), _FRAME_S)
            for events, length_s in zip(side, lengths_s, strict=True)
        ]
        for side in (reference, estimate)
    )
    recalls = class_recalls(np.concatenate(expected), np.concatenate(found))
    segments = [sum(1 + np.count_nonzero(np.diff(x)) for x in side) for side in (expected, found)]
    return {
        "balanced_accuracy": sum(recalls.values()) / len(recalls),
        "ratio_of_segments": float(segments[1] / segments[0]),
        **{f"recall_{(*classes, 'none')[column]}": value for column, value in recalls.items()},
    }
