"""The likeliest segments, by dynamic programming over equations 1 to 4."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from earmark.detectors.sefire.curves import Curves, Heard, boundary_curves, peaks
from earmark.events import Event

DEFAULT_SENSITIVITY = 0.5
SHORTEST_S = 10.0

# The mean and deviation of a segment's seconds, from the authors' archive.
_DURATIONS_S = {"solo": (65.9, 52.2), "choir": (107.2, 70.4), "instrumental": (101.7, 99.1)}
_SPEECH_DURATION_S = (140.3, 234.3)  # the widest, so it also serves for any other class
_LIMITS = (0.01, 0.999)
# Looking back over a fixed number keeps the time linear. They span a quarter of an hour or more.
_REACH_CANDIDATES = 400


def find_segments(
    heard: Heard, labels: Sequence[str], sensitivity: float = DEFAULT_SENSITIVITY
) -> list[Event]:
    """They tile the recording, but for any that is wholly silent."""
    curves, segments = boundary_curves(heard), []
    for start, stop in pairwise(_best_boundaries(curves, labels, heard.step_s, sensitivity)):
        evidence = curves.evidence[stop] - curves.evidence[start]
        if evidence.any():
            span_s = start * heard.step_s, min(stop * heard.step_s, heard.length_s)
            share = float(evidence.max() / evidence.sum())
            segments.append(Event(labels[evidence.argmax()], *span_s, share))
    return segments


def _best_boundaries(
    curves: Curves, labels: Sequence[str], step_s: float, sensitivity: float
) -> list[int]:
    likelihood = np.maximum(curves.silence, curves.transition).clip(*_LIMITS)  # equation 1
    inner = np.union1d(peaks(curves.silence), peaks(curves.transition))
    steps = np.r_[0, inner, len(likelihood)].astype(int)
    # Dividing equation 3 by the chance that every candidate is false leaves each one's odds.
    log_odds = np.log(likelihood[inner] / (1 - likelihood[inner])) + 8 * (sensitivity - 0.5)
    log_odds = np.r_[0, log_odds, 0]
    means_s, deviations_s = np.transpose([_DURATIONS_S.get(x, _SPEECH_DURATION_S) for x in labels])

    best, previous = np.zeros(len(steps)), np.zeros(len(steps), int)
    for end in range(1, len(steps)):
        starts = slice(max(0, end - _REACH_CANDIDATES), end)
        lengths_s = (steps[end] - steps[starts]) * step_s
        shares = curves.evidence[steps[end]] - curves.evidence[steps[starts]] + 1e-9
        shares /= shares.sum(axis=1, keepdims=True)
        misfits = ((lengths_s[:, None] - means_s) / deviations_s) ** 2 / 2
        duration = np.logaddexp.reduce(np.log(shares) - misfits, axis=1)  # equation 4
        totals = np.where(lengths_s < SHORTEST_S, -np.inf, best[starts] + duration)
        # Where nothing is long enough this picks the start, so a short file is one segment.
        previous[end] = starts.start + totals.argmax()
        best[end] = totals.max() + log_odds[end]

    chosen = [len(steps) - 1]
    while chosen[-1]:
        chosen.append(previous[chosen[-1]])
    return [int(steps[index]) for index in reversed(chosen)]
