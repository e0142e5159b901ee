"""Scores on a grid of equal segments. Their cost follows the events' number, not their length."""

import collections
import math
from collections.abc import Callable, Iterator, Sequence

from earmark.events import Event
from earmark_export.scoring.counts import SLACK, Counts, Recordings

FRAME_S = 0.01

_Stretch = tuple[int, frozenset[str], frozenset[str]]


def _stretches(
    reference: Sequence[Event],
    estimate: Sequence[Event],
    cells_of: Callable[[Event], tuple[int, int]],
    length: int = 0,
) -> Iterator[_Stretch]:
    """Each run of cells in which nothing changes: its length, and each side's active labels."""
    changes = []
    for side, events in enumerate((reference, estimate)):
        for event in events:
            start, stop = cells_of(event)
            if start < stop:
                changes += [(start, side, event.label, 1), (stop, side, event.label, -1)]
    depths: tuple[dict[str, int], ...] = ({}, {})
    position = 0
    for cell, side, label, change in sorted(changes):
        if cell > position:
            yield cell - position, frozenset(depths[0]), frozenset(depths[1])
            position = cell
        if depth := depths[side].pop(label, 0) + change:
            depths[side][label] = depth
    if length > position:
        yield length - position, frozenset(), frozenset()


def count_segments(
    reference: Sequence[Event], estimate: Sequence[Event], segment_s: float = 1.0
) -> Counts:
    def touched(event: Event) -> tuple[int, int]:
        first = math.floor(event.onset_s / segment_s + SLACK)
        return first, math.ceil(event.offset_s / segment_s - SLACK)

    matched = expected = found = substituted = 0
    for length, true, claimed in _stretches(reference, estimate, touched):
        both = len(true & claimed)
        matched += length * both
        expected += length * len(true)
        found += length * len(claimed)
        substituted += length * (min(len(true), len(claimed)) - both)
    return Counts(matched, expected, found, substituted)


def frame_scores(
    reference: Recordings, estimate: Recordings, lengths_s: Sequence[float]
) -> dict[str, float]:
    """The CNN-TCN paper's two measures, on 10 ms frames. No sound is a class, and a segment."""
    frames: collections.Counter[str | None] = collections.Counter()
    hits: collections.Counter[str | None] = collections.Counter()
    segments = [0, 0]
    for expected, found, length_s in zip(reference, estimate, lengths_s, strict=True):

        def nearest(event: Event, limit_s: float = length_s) -> tuple[int, int]:
            return round(event.onset_s / FRAME_S), round(min(event.offset_s, limit_s) / FRAME_S)

        before: Sequence[frozenset[str] | None] = (None, None)
        for length, *now in _stretches(expected, found, nearest, round(length_s / FRAME_S)):
            segments = [n + (a != b) for n, a, b in zip(segments, before, now, strict=True)]
            before = now
            true, claimed = (labels or {None} for labels in now)
            for label in true:
                frames[label] += length
                hits[label] += length * (label in claimed)
    recalls = {label: hits[label] / frames[label] for label in sorted(frames, key=str)}
    return {
        "balanced_accuracy": sum(recalls.values()) / max(1, len(recalls)),
        "ratio_of_segments": segments[1] / max(1, segments[0]),
        **{f"recall_{label or 'none'}": value for label, value in recalls.items()},
    }
