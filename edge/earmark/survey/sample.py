"""Finds the part of review's sample that a person has checked.

review-sample.js draws the sample, and this gives each event the same turn as it does.
"""

from collections.abc import Sequence
from functools import cache, reduce
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from earmark.events import Event

BANDS = 10
_SKIP_COST = 3  # so the sample goes on while more than three turns in four are checked
_MOST_SKIPPED = 10  # or confirming only the right events of a good class would pass for a sample

Hashes = TypeVar("Hashes", int, NDArray[Any])  # an array's are of uint32


def _mixed(seeds: Hashes, numbers: Hashes) -> Hashes:
    hashes: Hashes = (seeds * 31 & 0xFFFFFFFF) ^ numbers
    for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):
        hashes = (hashes ^ (hashes >> shift)) * factor & 0xFFFFFFFF
    hashes ^= hashes >> 16
    return hashes


@cache
def _hash_of(text: str) -> int:
    return reduce(_mixed, map(ord, text), 1)


def in_turn(found: Sequence[tuple[str, Event]]) -> NDArray[np.intp]:
    """Returns the order in which one class's events, each with its recording's name, are drawn."""
    seed = np.array([_hash_of(found[0][1].label)], np.uint32)
    lots = np.array([_hash_of(name) for name, _ in found], np.uint32)
    for times_s in np.array([(event.onset_s, event.offset_s) for _, event in found]).T:
        lots = _mixed(lots, np.floor(1_000 * times_s + 0.5).astype(np.int64).astype(np.uint32))
    lots = _mixed(seed, lots)
    levels = np.array([round(1_000 * round(event.score, 3)) for _, event in found])
    bands = BANDS * (levels - levels.min()) // (np.ptp(levels) + 1)
    # JavaScript's hashes are signed.
    order = np.lexsort((levels, lots.view(np.int32), bands))
    rounds = np.arange(len(order)) - np.searchsorted(bands[order], bands[order])
    return order[np.lexsort((_mixed(seed, lots[order]).view(np.int32), rounds))]


def checked_sample(
    found: Sequence[tuple[str, Event]], is_checked: NDArray[np.bool_]
) -> NDArray[np.bool_]:
    """Marks the checked events of the first turns, up to where the person stopped.

    It marks none if that is less than a round, which events checked in another order can make.
    """
    order, in_sample = in_turn(found), np.zeros(len(found), bool)
    order = order[np.cumsum(~is_checked[order]) <= _MOST_SKIPPED]
    progress = np.cumsum([0, *np.where(is_checked[order], 1, -_SKIP_COST)])
    in_sample[order[: progress.argmax()]] = True
    in_sample &= is_checked
    return in_sample if in_sample.sum() >= min(BANDS, len(found)) else np.zeros_like(in_sample)
