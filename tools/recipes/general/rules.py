"""Chooses the rules. Real recordings set the thresholds, and scenes the hold thresholds."""

import logging
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
from scipy import special

from bench.hearing import Hearing
from bench.wild_clips import SCORED, Tally, WildClip, tally
from earmark.inference.card import ClassRule
from earmark.inference.store import Model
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
_FOLK_MUSIC_SHARE, _BUSY_ALERTS_PER_HOUR = 0.02, 4.0  # for every class
_THRESHOLDS = [percent / 100 for percent in range(20, 91, 5)]
_HOLD_THRESHOLDS = (0.08, 0.12, 0.2, 0.3, 0.4)


class ChoosingSets(NamedTuple):
    """The recordings in which a class's errors are counted."""

    real: Sequence[WildClip]
    ambience: Sequence[WildClip]  # that of `real`, also at other speeds
    crowded_ambience: Sequence[WildClip]
    folk_music: Sequence[WildClip]
    busy_scenes: Sequence[WildClip]


def choose_rules(
    model: Model, sets: ChoosingSets, scenes: Examples, leeway: float
) -> tuple[ClassRule, ...]:
    """Each class gets the lowest threshold that keeps to `leeway` times its budget of errors."""
    with ThreadPoolExecutor(2) as pool:
        hearings = list(pool.map(lambda clips: Hearing(model, (x.samples for x in clips)), sets))
    replay, labels = replay_int8(model, scenes.features), model.card.labels
    holds: dict[str, float] = {}
    for group in (SCORED, [label for label in labels if label not in SCORED]):
        holds |= dict.fromkeys(group, _best_hold(replay, scenes, group))
    chosen: dict[str, ClassRule] = {}
    for threshold in _THRESHOLDS:
        rules = [_rule(label, threshold, holds[label]) for label in labels if label not in chosen]
        if not rules:
            break
        tallies = [
            tally(x, heard.events_by(rules)) for x, heard in zip(sets, hearings, strict=True)
        ]
        for rule in rules:
            if threshold == _THRESHOLDS[-1] or _is_affordable(rule, sets, tallies, leeway):
                chosen[rule.label] = rule
                _log.info("%s, recall %.2f", rule, tallies[0].recall.get(rule.label, np.nan))
    return tuple(chosen[label] for label in labels)


def _is_affordable(
    rule: ClassRule, sets: ChoosingSets, tallies: Sequence[Tally], leeway: float
) -> bool:
    label, (real, ambience, crowded, folk_music, busy) = rule.label, tallies
    budget = _BUDGETS.get(label, _Budget())
    errors = (
        (real.false_clips[label], budget.false_clips_share * len(sets.real)),
        (ambience.false_per_hour.get(label, 0), budget.false_alerts_per_hour),
        (crowded.false_per_hour.get(label, 0), budget.false_alerts_per_hour),
        (folk_music.false_clips[label], _FOLK_MUSIC_SHARE * len(sets.folk_music)),
        (busy.false_per_hour.get(label, 0), _BUSY_ALERTS_PER_HOUR),
    )
    is_within = all(made <= leeway * allowed for made, allowed in errors)
    return is_within and rule.threshold >= budget.lowest_threshold


def _best_hold(replay: Replay, scenes: Examples, labels: Sequence[str]) -> float:
    def quality(label: str, hold: float) -> float:
        found = replay.events_of(replay.card.labels.index(label), _rule(label, 0.5, hold))
        return class_merit(scenes.events, found, label, replay.scene_s).quality

    return max(_HOLD_THRESHOLDS, key=lambda hold: np.mean([quality(x, hold) for x in labels]))


def _rule(label: str, threshold: float, hold: float) -> ClassRule:
    margin = _BUDGETS.get(label, _Budget()).early_margin
    early = round(float(special.expit(special.logit(threshold) + margin)), 2)
    return ClassRule(label, threshold, min(hold, threshold), early)
