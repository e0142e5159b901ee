"""Changes to the rules in a model's card, from a config, a flag or an operator."""

from collections.abc import Mapping

from msgspec.structs import asdict, replace

from earmark.config.schema import RuleConfig
from earmark.detectors.kinds import kind_of
from earmark.errors import SettingError
from earmark.inference.card import ClassRule, ModelCard

EVERY_CLASS = "*"

Changes = Mapping[str, RuleConfig]  # by label, or by EVERY_CLASS


def overlaid(below: RuleConfig, above: RuleConfig) -> RuleConfig:
    """A threshold that falls below an earlier hold threshold takes that down with it."""
    given = _given(above)
    if (below.hold_threshold or 0) > given.get("threshold", 1):
        below = replace(below, hold_threshold=None)
    return replace(below, **given)


def merged_changes(below: Changes, above: Changes) -> dict[str, RuleConfig]:
    """What `above` says of every class also beats what `below` says of one."""
    merged = {
        label: overlaid(rule, above.get(EVERY_CLASS, RuleConfig())) for label, rule in below.items()
    }
    for label, rule in above.items():
        merged[label] = overlaid(merged.get(label, RuleConfig()), rule)
    return merged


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
    return any(key.endswith("threshold") for key in _given(change))


def _given(change: RuleConfig) -> dict[str, float]:
    return {key: value for key, value in asdict(change).items() if value is not None}


def _changed(card: ModelCard, rule: ClassRule, change: RuleConfig) -> ClassRule:
    if sets_thresholds(change) and not kind_of(card).has_thresholds:
        raise SettingError(
            f"{rule.label} has no thresholds, since {card.name} reports its likeliest class",
            "Set only min_duration_s and min_gap_s for it.",
        )
    given = _given(change)
    threshold = given.get("threshold", rule.threshold)
    if given.setdefault("hold_threshold", min(rule.hold_threshold, threshold)) > threshold:
        cause = f"The hold_threshold of {rule.label} is above its threshold, {threshold}"
        raise SettingError(cause, "Lower the one, or raise the other.")
    return replace(rule, **given)
