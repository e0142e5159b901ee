"""Changes to the rules in a model's card, from a config, a flag or an operator."""

from msgspec.structs import replace

from earmark.config.rules import EVERY_CLASS, Changes, given_fields, overlaid
from earmark.config.schema import RuleConfig
from earmark.detectors.kinds import kind_of
from earmark.errors import SettingError
from earmark.inference.card import ClassRule, ModelCard


def with_changes(card: ModelCard, changes: Changes) -> ModelCard:
    general = changes.get(EVERY_CLASS, RuleConfig())
    if not kind_of(card).has_thresholds:
        general = RuleConfig(min_gap_s=general.min_gap_s, min_duration_s=general.min_duration_s)
    rules = (
        _changed(card, rule, overlaid(general, changes.get(rule.label, RuleConfig())))
        for rule in card.classes
    )
    return replace(card, classes=tuple(rules))


def sets_thresholds(change: RuleConfig) -> bool:
    return any(key.endswith("threshold") for key in given_fields(change))


def _changed(card: ModelCard, rule: ClassRule, change: RuleConfig) -> ClassRule:
    if sets_thresholds(change) and not kind_of(card).has_thresholds:
        raise SettingError(
            f"{rule.label} has no thresholds, since {card.name} reports its likeliest class",
            "Set only min_duration_s and min_gap_s for it.",
        )
    given = given_fields(change)
    threshold = given.get("threshold", rule.threshold)
    if given.setdefault("hold_threshold", min(rule.hold_threshold, threshold)) > threshold:
        cause = f"The hold_threshold of {rule.label} is above its threshold, {threshold}"
        raise SettingError(cause, "Lower the one, or raise the other.")
    return replace(rule, **given)
