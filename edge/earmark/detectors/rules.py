"""Changes to the rules in a model's card, from a config, a flag or an operator."""

import math
from collections.abc import Iterable

from msgspec import UNSET
from msgspec.structs import asdict, replace

from earmark.config.rules import EVERY_CLASS, LEVEL_FIELDS, Changes, given_fields, overlaid
from earmark.config.schema import RuleConfig
from earmark.detectors.base import Kind
from earmark.detectors.class_names import class_labels, names_model
from earmark.detectors.kinds import kind_of
from earmark.errors import SettingError
from earmark.inference.card import ClassRule, ModelCard

_LOWEST_LEVELS = {"min_level_dbfs": -140.0, "min_level_dba": 0.0}  # which let every sound through


class LevelRule(ClassRule, frozen=True):
    """A rule with a least level. That depends on the microphone, so no card's file holds one."""

    min_level_dbfs: float = -math.inf
    min_level_dba: float = -math.inf


def has_least_levels(rules: Iterable[ClassRule]) -> bool:
    return any(isinstance(rule, LevelRule) for rule in rules)


def check_calibrated(
    rules: Iterable[ClassRule], calibration_db: float | None, whose: str = "the input"
) -> None:
    for rule in rules if calibration_db is None else ():
        if isinstance(rule, LevelRule) and rule.min_level_dba > -math.inf:
            raise SettingError(
                f"{rule.label} has a min_level_dba, but {whose} has no calibration",
                "Set the input's calibration_db, or use min_level_dbfs.",
            )


def least_levels(change: RuleConfig) -> dict[str, float]:
    """Return those that can hold a sound back."""
    given = given_fields(change)
    return {
        key: given[key] for key, lowest in _LOWEST_LEVELS.items() if given.get(key, lowest) > lowest
    }


def with_changes(card: ModelCard, changes: Changes) -> ModelCard:
    named, changes = changes, _by_label(card, changes)
    kind, general = kind_of(card), changes.get(EVERY_CLASS, RuleConfig())
    if not kind.has_thresholds:
        general = replace(general, threshold=None, hold_threshold=None, early_threshold=None)
        general = replace(general, early_interval_s=UNSET)
    is_changed = general != RuleConfig()

    def change_of(rule: ClassRule) -> RuleConfig:
        change = overlaid(general, changes.get(rule.label, RuleConfig()))
        if not rule.always_reported:
            return change
        # A level that is meant for every class must not silence a smoke alarm behind a door.
        singly = {name: each for name, each in named.items() if not names_model(name, card)}
        own = _by_label(card, singly).get(rule.label, RuleConfig())
        return replace(change, **{key: getattr(own, key) for key in LEVEL_FIELDS})

    rules = (
        _changed(card, kind, rule, change_of(rule)) if is_changed or rule.label in changes else rule
        for rule in card.classes
    )
    return _with_second_stage_changed(replace(card, classes=tuple(rules)), changes)


def _by_label(card: ModelCard, changes: Changes) -> Changes:
    """A class's own rule beats its model's. Of two names for one class, the later wins."""
    labels, resolved = class_labels(card), dict[str, RuleConfig]()
    if card.name in changes and names_model(card.name, card):
        resolved = dict.fromkeys(card.labels, changes[card.name])
    for name, change in changes.items():
        if label := EVERY_CLASS if name == EVERY_CLASS else labels.get(name):
            resolved[label] = overlaid(resolved.get(label, RuleConfig()), change)
    return resolved


def _with_second_stage_changed(card: ModelCard, changes: Changes) -> ModelCard:
    if not card.second_stage:
        return card
    general, classes = changes.get(EVERY_CLASS, RuleConfig()), []
    for each in card.second_stage.classes:
        say = overlaid(general, changes.get(card.labels[each.column], RuleConfig())).second_stage
        classes.append(each if say is UNSET else replace(each, say=say))
    return replace(card, second_stage=replace(card.second_stage, classes=tuple(classes)))


def sets_thresholds(change: RuleConfig) -> bool:
    return any(key.endswith("threshold") for key in given_fields(change))


def _changed(card: ModelCard, kind: Kind, rule: ClassRule, change: RuleConfig) -> ClassRule:
    if sets_thresholds(change) and not kind.has_thresholds:
        raise SettingError(
            f"{rule.label} has no thresholds, since {card.name} reports its likeliest class",
            "Set only min_duration_s, min_gap_s and least levels for it.",
        )
    given = given_fields(
        replace(change, second_stage=UNSET, min_level_dbfs=UNSET, min_level_dba=UNSET)
    )
    threshold = given.get("threshold", rule.threshold)
    follows = kind.holds_at_threshold and rule.hold_threshold == rule.threshold
    hold = threshold if follows else min(rule.hold_threshold, threshold)
    if given.setdefault("hold_threshold", hold) > threshold:
        cause = f"The hold_threshold of {rule.label} is above its threshold, {threshold}"
        raise SettingError(cause, "Lower the one, or raise the other.")
    rule, levels = replace(rule, **given), least_levels(change)
    return replace(LevelRule(**asdict(rule)), **levels) if levels else rule
