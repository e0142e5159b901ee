"""Scores that pair things one to one: whole events, and boundaries."""

from bisect import bisect_left, bisect_right
from collections import deque
from collections.abc import Sequence

from earmark.events import Event
from earmark_export.scoring.counts import SLACK, Counts

COLLAR_S = 0.2
OFFSET_SHARE = 0.2


def count_events(
    reference: Sequence[Event],
    estimate: Sequence[Event],
    collar_s: float = COLLAR_S,
    offset_share: float = OFFSET_SHARE,
) -> Counts:
    """The most pairs that can be made with one label and both boundaries inside their collars."""
    order = sorted(range(len(estimate)), key=lambda index: estimate[index].onset_s)
    onsets_s = [estimate[index].onset_s for index in order]

    def in_place(expected: Event) -> list[int]:
        first = bisect_left(onsets_s, expected.onset_s - collar_s - SLACK)
        last = bisect_right(onsets_s, expected.onset_s + collar_s + SLACK)
        limit_s = max(collar_s, offset_share * (expected.offset_s - expected.onset_s)) + SLACK
        near = order[first:last]
        return sorted(i for i in near if abs(estimate[i].offset_s - expected.offset_s) <= limit_s)

    placed = [in_place(expected) for expected in reference]
    partners = _most_pairs(
        [
            [index for index in near if estimate[index].label == expected.label]
            for expected, near in zip(reference, placed, strict=True)
        ]
    )
    taken, paired = set(partners), set(partners.values())
    for expected, near in enumerate(placed):
        if expected not in paired:
            taken.update([index for index in near if index not in taken][:1])
    return Counts(len(partners), len(reference), len(estimate), len(taken) - len(partners))


def _most_pairs(candidates: list[list[int]]) -> dict[int, int]:
    """A maximum matching by augmenting paths, as the row that each taken candidate went to."""
    partners: dict[int, int] = {}
    choices: dict[int, int] = {}
    for root in range(len(candidates)):
        reached_from: dict[int, int] = {}
        rows, free = deque([root]), None
        while rows and free is None:
            row = rows.popleft()
            for candidate in candidates[row]:
                if candidate not in reached_from:
                    reached_from[candidate] = row
                    if candidate not in partners:
                        free = candidate
                        break
                    rows.append(partners[candidate])
        while free is not None:
            row = partners[free] = reached_from[free]
            given_up = choices.get(row)
            choices[row] = free
            free = given_up
    return partners


def boundaries_s(events: Sequence[Event], length_s: float) -> list[float]:
    """Every distinct onset and offset but the recording's own ends, which are there for free."""
    times_s = {round(time_s, 3) for event in events for time_s in (event.onset_s, event.offset_s)}
    return sorted(time_s for time_s in times_s if 0.01 < time_s < length_s - 0.01)


def count_boundaries(
    expected_s: Sequence[float], found_s: Sequence[float], tolerance_s: float
) -> Counts:
    """Both in order. On a line, taking the earliest partner each time makes the most pairs."""
    matched = next_free = 0
    for time_s in expected_s:
        next_free = max(next_free, bisect_left(found_s, time_s - tolerance_s - SLACK))
        if next_free < len(found_s) and found_s[next_free] <= time_s + tolerance_s + SLACK:
            matched += 1
            next_free += 1
    return Counts(matched, len(expected_s), len(found_s))
