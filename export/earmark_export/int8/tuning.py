"""Chooses each class's thresholds on held-out scenes, with the device's own post-processor."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from msgspec.structs import replace

from earmark.inference.card import ClassRule
from earmark_export.int8.replay import Replay
from earmark_export.scoring import Recordings, class_merit, loudness_scores

_THRESHOLDS = (0.25, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.86, 0.92, 0.96)
_HOLD_THRESHOLDS = (0.15, 0.25, 0.35, 0.45, 0.55)
_EARLY_THRESHOLDS = (0.5, 0.6, 0.7, 0.8, 0.86, 0.92, 0.96, 1.0)
_HOLDS_S = (0.0, 0.25, 0.5, 1.0)
# The merit that a class may give up for an early start.
_EARLY_START_WORTH = 0.015

_Merit = Callable[[ClassRule], float]


def tune_rules(
    replay: Replay, reference: Recordings, labels: Sequence[str]
) -> tuple[ClassRule, ...]:
    if replay.card.detector != "yoho":
        return _tune_holds(replay, reference, labels)
    merits = [partial(_merit, replay, reference, column) for column in range(len(labels))]
    rules = [ClassRule(label, hold_threshold=0.25, early_threshold=1) for label in labels]
    rules = _tune(rules, merits, _THRESHOLDS, lambda rule, value: replace(rule, threshold=value))
    rules = _tune(
        rules,
        merits,
        _HOLD_THRESHOLDS,
        lambda rule, value: replace(rule, hold_threshold=min(value, rule.threshold)),
    )
    return tuple(map(_with_early_start, rules, merits))


def _tune_holds(
    replay: Replay, reference: Recordings, labels: Sequence[str]
) -> tuple[ClassRule, ...]:
    """How long a class must lead the vote, so that there are about as many segments as is true."""

    def miscount(rules: Sequence[ClassRule]) -> float:
        lengths_s = [replay.scene_s] * len(reference)
        scores = loudness_scores(reference, replay.events(rules), labels, lengths_s)
        return abs(scores["ratio_of_segments"] - 1)

    candidates = (
        tuple(ClassRule(label, min_gap_s=hold_s, min_duration_s=hold_s) for label in labels)
        for hold_s in _HOLDS_S
    )
    return min(candidates, key=miscount)


def _merit(replay: Replay, reference: Recordings, column: int, rule: ClassRule) -> float:
    return class_merit(reference, replay.events_of(column, rule), rule.label, replay.scene_s)


def _tune(
    rules: list[ClassRule],
    merits: Sequence[_Merit],
    values: Sequence[float],
    vary: Callable[[ClassRule, float], ClassRule],
) -> list[ClassRule]:
    """A class has few held-out recordings, so the average class counts as much as its own."""
    table = np.array(
        [
            [merit(vary(rule, value)) for value in values]
            for rule, merit in zip(rules, merits, strict=True)
        ]
    )
    best = (table + table.mean(axis=0)).argmax(axis=1)
    return [vary(rule, values[index]) for rule, index in zip(rules, best, strict=True)]


def _with_early_start(rule: ClassRule, merit: _Merit) -> ClassRule:
    """The lowest early threshold that costs little."""
    floor = merit(rule) - _EARLY_START_WORTH
    values = (value for value in _EARLY_THRESHOLDS if value >= rule.threshold)
    candidates = (replace(rule, early_threshold=value) for value in values)
    return next(candidate for candidate in candidates if merit(candidate) >= floor)
