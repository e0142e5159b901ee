"""The time that each class was active, for the pages' charts."""

from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np


def seconds_active(
    spans: Iterable[tuple[str, int, int]], edges_ms: Sequence[int]
) -> dict[str, list[float]]:
    """By label, between each edge and the next. A span is a label, an onset and an offset in ms."""
    times_ms: dict[str, list[int]] = defaultdict(list)
    for label, onset_ms, offset_ms in spans:
        times_ms[label] += (onset_ms, max(onset_ms, offset_ms))
    edges, seconds = np.subtract(edges_ms, edges_ms[0]), {}
    for label, own in times_ms.items():
        onsets, offsets = np.subtract(own, edges_ms[0]).reshape(-1, 2).T
        by_edge = _time_since(onsets, edges) - _time_since(offsets, edges)
        seconds[label] = (np.diff(by_edge) / 1_000).tolist()
    return seconds


def _time_since(moments: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """For each edge, summed over the moments before it."""
    ordered = np.sort(moments)
    counts = np.searchsorted(ordered, edges)
    return np.asarray(counts * edges - np.concatenate([[0], np.cumsum(ordered)])[counts])
