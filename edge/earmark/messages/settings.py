"""The settings that a device really runs with, as it reports them in `health`.

Each field is copied by name, so that no address, login, path or command can slip in.
"""

from collections.abc import Mapping, Sequence
from itertools import islice
from typing import Annotated

from msgspec import Meta, Struct

from earmark.config.rules import given_fields
from earmark.config.schema import BrokerConfig, Config

# Health is sent often, and a model may have thousands of classes.
MAX_LISTED = 40
DEFAULT_HEALTH_INTERVAL_S = BrokerConfig().health_interval_s
_MISSED_REPORTS = 3
_TRANSIT_S = 2.0  # for the last of them to arrive


def offline_after_s(health_interval_s: float) -> float:
    """Returns how long a device may say nothing before it counts as offline."""
    return _MISSED_REPORTS * health_interval_s + _TRANSIT_S


class ClipSettings(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """Which clips a device stores and sends."""

    privacy: bool
    classes: tuple[str, ...] = ()  # none means all
    send: tuple[str, ...] = ()


class EffectiveSettings(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """A device's config with the remote changes that it has applied."""

    classes: tuple[str, ...] = ()  # none means all
    rules: dict[str, dict[str, float]] = {}  # what replaces the values in the models' cards
    hours: tuple[str, ...] = ()  # none means always
    latitude: float | None = None
    longitude: float | None = None
    clips: ClipSettings | None = None
    remote: bool = False  # whether it takes remote changes
    groups: tuple[str, ...] = ()
    rejected: dict[str, tuple[str, ...]] = {}  # by target: the settings that it could not apply
    model_from: str = ""  # the target that sent the model in use
    on_trial: tuple[str, ...] = ()  # what it tries as a canary, such as "model of group/north"
    held_back: tuple[str, ...] = ()  # likewise, what was rolled back on this device alone
    health_interval_s: Annotated[float, Meta(ge=1, le=86_400)] = DEFAULT_HEALTH_INTERVAL_S
    truncated: bool = False  # a list was cut at MAX_LISTED


def effective_settings(config: Config, rejected: Mapping[str, Sequence[str]]) -> EffectiveSettings:
    clips = config.clips
    lists = (config.classes, config.rules, clips.classes, clips.send, *rejected.values())
    stored = ClipSettings(
        privacy=clips.privacy, classes=clips.classes[:MAX_LISTED], send=clips.send[:MAX_LISTED]
    )
    return EffectiveSettings(
        classes=config.classes[:MAX_LISTED],
        rules={
            label: given_fields(rule) for label, rule in islice(config.rules.items(), MAX_LISTED)
        },
        hours=config.hours.listen,
        latitude=config.hours.latitude,
        longitude=config.hours.longitude,
        clips=stored if clips.enabled else None,
        remote=bool(config.remote.public_key),
        groups=config.remote.groups,
        rejected={target: tuple(names[:MAX_LISTED]) for target, names in rejected.items()},
        health_interval_s=config.broker.health_interval_s,
        truncated=any(len(each) > MAX_LISTED for each in lists),
    )
