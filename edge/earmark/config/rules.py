"""Lays one set of rule changes over another."""

from collections.abc import Mapping

from msgspec import UNSET
from msgspec.structs import asdict, replace

from earmark.config.schema import RuleConfig

EVERY_CLASS = "*"
Changes = Mapping[str, RuleConfig]  # by label, or by EVERY_CLASS
LEVEL_FIELDS = ("min_level_dbfs", "min_level_dba")


def overlaid(below: RuleConfig, above: RuleConfig) -> RuleConfig:
    """A threshold that falls below an earlier hold threshold takes that down with it."""
    given = given_fields(above)
    if (below.hold_threshold or 0) > given.get("threshold", 1):
        below = replace(below, hold_threshold=None)
    return replace(below, **given)


def merged_changes(below: Changes, above: Changes) -> dict[str, RuleConfig]:
    """What `above` says of every class also beats what `below` says of one."""
    general = above.get(EVERY_CLASS, RuleConfig())
    # A class inherits such a level. As its own, it would bind one that is always reported.
    inherited = {key: UNSET for key in LEVEL_FIELDS if key in given_fields(general)}
    merged = {label: replace(overlaid(rule, general), **inherited) for label, rule in below.items()}
    for label, rule in above.items():
        merged[label] = overlaid(merged.get(label, RuleConfig()), rule)
    return merged


def given_fields(change: RuleConfig) -> dict[str, float]:
    return {key: value for key, value in asdict(change).items() if value not in (None, UNSET)}
