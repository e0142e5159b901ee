"""Chooses each class's thresholds on held-out scenes, with the device's own post-processor."""

from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
from msgspec.structs import replace

from earmark.inference.card import ClassRule
from earmark_export.data.activity import JOIN_GAP_S
from earmark_export.int8.replay import Replay
from earmark_export.scoring.counts import Recordings
from earmark_export.scoring.merit import FALSE_ALARM_COST, Merit, class_merit
from earmark_export.scoring.segments import frame_scores

_THRESHOLDS = (0.25, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.86, 0.92, 0.96)
# Any lower, and the faint score that precedes a loud onset would date the event too early.
_HOLD_THRESHOLDS = (0.25, 0.35, 0.45, 0.55)
_EARLY_THRESHOLDS = (0.5, 0.6, 0.7, 0.8, 0.86, 0.92, 0.96, 1.0)
_GAPS_S = (0.8, 0.3, 0.1)
_HOLDS_S = (0.0, 0.25, 0.5, 1.0)
# False alarms are made dearer until the average class has no more than this many an hour.
_FALSE_ALARM_BUDGET = 4.0
_COST_FACTORS = (1, 1.5, 2, 3, 4)
# The merit that a class may give up for an early start.
_EARLY_START_WORTH = 0.015

_Worth = Callable[[ClassRule], float]


def tune_rules(
    replay: Replay, reference: Recordings, labels: Sequence[str], as_recorded: bool
) -> tuple[ClassRule, ...]:
    """`as_recorded` scenes show how rare a class is, so their precision prices a false alarm."""
    if replay.card.detector != "yoho":
        return _tune_holds(replay, reference, labels)

    @cache
    def merit(rule: ClassRule) -> Merit:
        found = replay.events_of(replay.card.labels.index(rule.label), rule)
        return class_merit(reference, found, rule.label, replay.scene_s)

    first = [_first_rule(label, reference) for label in labels]
    if as_recorded:
        return _tune_at(first, merit, 0, _GAPS_S)
    for factor in _COST_FACTORS:
        rules = _tune_at(first, merit, factor * FALSE_ALARM_COST, [JOIN_GAP_S])
        if np.mean([merit(rule).false_alarms_per_hour for rule in rules]) <= _FALSE_ALARM_BUDGET:
            break
    return rules


def _first_rule(label: str, reference: Recordings) -> ClassRule:
    """A chirp or a click may be shorter than the usual shortest event."""
    rule = ClassRule(label, hold_threshold=0.25, early_threshold=1)
    lengths_s = [e.offset_s - e.onset_s for events in reference for e in events if e.label == label]
    brief_s = round(float(np.quantile(lengths_s or [1], 0.25)) / 3, 3)
    return replace(rule, min_duration_s=min(rule.min_duration_s, brief_s))


def _tune_at(
    rules: list[ClassRule],
    merit: Callable[[ClassRule], Merit],
    false_alarm_cost: float,
    gaps_s: Sequence[float],
) -> tuple[ClassRule, ...]:
    def worth(rule: ClassRule) -> float:
        return merit(rule).at(false_alarm_cost)

    rules = _tune(rules, worth, _THRESHOLDS, lambda rule, value: replace(rule, threshold=value))
    rules = _tune(
        rules,
        worth,
        _HOLD_THRESHOLDS,
        lambda rule, value: replace(rule, hold_threshold=min(value, rule.threshold)),
    )
    rules = _tune(rules, worth, gaps_s, lambda rule, value: replace(rule, min_gap_s=value))
    return tuple(_with_early_start(rule, worth) for rule in rules)


def _tune_holds(
    replay: Replay, reference: Recordings, labels: Sequence[str]
) -> tuple[ClassRule, ...]:
    """How long a class must lead the vote, so that there are about as many segments as is true."""

    def miscount(rules: Sequence[ClassRule]) -> float:
        lengths_s = [replay.scene_s] * len(reference)
        scores = frame_scores(reference, replay.events(rules), lengths_s)
        return abs(scores["ratio_of_segments"] - 1)

    candidates = (
        tuple(ClassRule(label, min_gap_s=hold_s, min_duration_s=hold_s) for label in labels)
        for hold_s in _HOLDS_S
    )
    return min(candidates, key=miscount)


def _tune(
    rules: list[ClassRule],
    worth: _Worth,
    values: Sequence[float],
    vary: Callable[[ClassRule, float], ClassRule],
) -> list[ClassRule]:
    """A class has few held-out recordings, so the average class counts as much as its own."""
    table = np.array([[worth(vary(rule, value)) for value in values] for rule in rules])
    best = (table + table.mean(axis=0)).argmax(axis=1)
    return [vary(rule, values[index]) for rule, index in zip(rules, best, strict=True)]


def _with_early_start(rule: ClassRule, worth: _Worth) -> ClassRule:
    """The lowest early threshold that costs little."""
    floor = worth(rule) - _EARLY_START_WORTH
    values = (value for value in _EARLY_THRESHOLDS if value >= rule.threshold)
    candidates = (replace(rule, early_threshold=value) for value in values)
    return next(candidate for candidate in candidates if worth(candidate) >= floor)
