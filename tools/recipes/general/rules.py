"""Chooses `general`'s rules. Real recordings set the thresholds, and scenes the hold thresholds."""

import logging
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from bench.hearing import Hearing
from bench.wild_clips import SCORED, Tally, WildClip, tally
from earmark.inference.card import ClassRule
from earmark.inference.store import Model
from earmark_export.data.entries import BACKGROUND
from earmark_export.data.examples import Examples
from earmark_export.int8.replay import Replay, replay_int8
from earmark_export.scoring.merit import class_merit

_log = logging.getLogger(__name__)


class _Budget(NamedTuple):
    lowest_threshold: float = 0.6
    false_clips_share: float = 0.0035
    false_alerts_per_hour: float = 1.0
    early_margin: float = 1.0  # in log odds: how much surer an early start must be


# A warning that is missed or late costs more than one that is false.
_BUDGETS = {
    "siren": _Budget(0.2, 0.007, 2.0, 0),
    "horn": _Budget(0.3, 0.005, early_margin=0),
    "alarm": _Budget(0.3, 0.005, early_margin=0),
    "glass_break": _Budget(0.5, early_margin=0),
}
_THRESHOLDS = [percent / 100 for percent in range(20, 91, 5)]
_HOLD_THRESHOLDS = (0.08, 0.12, 0.2, 0.3, 0.4)


def choose_rules(
    model: Model, real: Sequence[WildClip], copies: Sequence[WildClip], scenes: Examples
) -> tuple[ClassRule, ...]:
    """Each class gets the lowest threshold that keeps to its budget.

    False clips are counted in the `real` recordings, and false alerts in the `copies` too.
    """
    clips = [*real, *(clip for clip in copies if clip.label == BACKGROUND)]
    hearing, labels = Hearing(model, (clip.samples for clip in clips)), model.card.labels
    replay = replay_int8(model, scenes.features)
    holds: dict[str, float] = {}
    for group in (SCORED, [label for label in labels if label not in SCORED]):
        holds |= dict.fromkeys(group, _best_hold(replay, scenes, group))
    chosen: dict[str, ClassRule] = {}
    for threshold in _THRESHOLDS:
        rules = [_rule(label, threshold, holds[label]) for label in labels if label not in chosen]
        if not rules:
            break
        found = hearing.events_by(rules)
        in_real, in_all = tally(real, found[: len(real)]), tally(clips, found)
        for rule in rules:
            if threshold == _THRESHOLDS[-1] or _is_affordable(rule, in_real, len(real), in_all):
                chosen[rule.label] = rule
                _log.info("%s, recall %.2f", rule, in_real.recall.get(rule.label, np.nan))
    return tuple(chosen[label] for label in labels)


def _is_affordable(rule: ClassRule, in_real: Tally, real_clips: int, in_all: Tally) -> bool:
    budget = _BUDGETS.get(rule.label, _Budget())
    return (
        rule.threshold >= budget.lowest_threshold
        and in_real.false_clips[rule.label] <= budget.false_clips_share * real_clips
        and in_all.false_per_hour.get(rule.label, 0) <= budget.false_alerts_per_hour
    )


def _best_hold(replay: Replay, scenes: Examples, labels: Sequence[str]) -> float:
    def quality(label: str, hold: float) -> float:
        found = replay.events_of(replay.card.labels.index(label), _rule(label, 0.5, hold))
        return class_merit(scenes.events, found, label, replay.scene_s).quality

    return max(_HOLD_THRESHOLDS, key=lambda hold: np.mean([quality(x, hold) for x in labels]))


def _rule(label: str, threshold: float, hold: float) -> ClassRule:
    margin = _BUDGETS.get(label, _Budget()).early_margin
    early = round(float(special.expit(special.logit(threshold) + margin)), 2)
    return ClassRule(label, threshold, min(hold, threshold), early)
