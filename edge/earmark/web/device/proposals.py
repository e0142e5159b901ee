"""A threshold for each class, from the scores of its marked events."""

import math
from collections.abc import Collection, Sequence
from itertools import pairwise

from msgspec import Struct

from earmark.delivery.history import History
from earmark.web.device.marks import Marked

_HIGHEST = 0.99
# With no true event to go by, a higher one might all but switch the class off.
_HIGHEST_UNGUIDED = 0.9


class Proposal(Struct, frozen=True):
    """Each count is a pair: how many `threshold` would have kept, and how many there are."""

    label: str
    threshold: float | None  # None if no threshold would have done better than keeping them all
    right: tuple[int, int]
    wrong: tuple[int, int]
    events: tuple[int, int]  # in the whole history
    inputs: tuple[str, ...] = ()  # those that heard the marked events


def best_threshold(right: Sequence[float], wrong: Sequence[float]) -> float | None:
    """The lowest that makes the fewest errors, halfway between two marks where there is room.

    It is never below the lowest mark, since nothing is known of what was not reported.
    """
    scores = sorted({*right, *wrong})
    candidates = [
        min(_HIGHEST, max(round((low + high) / 2, 2), math.floor(100 * low + 1e-6) / 100 + 0.01))
        for low, high in pairwise([*scores, min(1, scores[-1] + 0.1)])
    ]

    def errors(threshold: float) -> int:
        return sum(x < threshold for x in right) + sum(x >= threshold for x in wrong)

    best = min((round(each, 2) for each in candidates), key=errors)
    return best if errors(best) < len(wrong) and (right or best <= _HIGHEST_UNGUIDED) else None


def propose(
    history: History, marked: Sequence[Marked], always_reported: Collection[str]
) -> list[Proposal]:
    """A class that is always reported gets no threshold, since marks must not hide it."""
    proposals = []
    for label in sorted({each.label for each in marked}):
        own = [each for each in marked if each.label == label]
        right, wrong = ([x.score for x in own if x.is_right == side] for side in (True, False))
        threshold = None if label in always_reported else best_threshold(right, wrong)
        inputs = tuple(sorted({each.input for each in own if each.input}))
        proposals.append((label, threshold, right, wrong, inputs))
    with history.transaction() as database:
        sql = "SELECT label, score, COUNT(*) FROM events GROUP BY label, score"
        by_label: dict[str, list[tuple[float, int]]] = {}
        for label, score, count in database.execute(sql) if proposals else ():
            by_label.setdefault(label, []).append((score, count))

    def kept(counted: Sequence[tuple[float, int]], threshold: float | None) -> tuple[int, int]:
        return sum(n for x, n in counted if x >= (threshold or 0)), sum(n for _, n in counted)

    return [
        Proposal(
            label,
            threshold,
            kept([(score, 1) for score in right], threshold),
            kept([(score, 1) for score in wrong], threshold),
            kept(by_label.get(label, []), threshold),
            inputs,
        )
        for label, threshold, right, wrong, inputs in proposals
    ]
