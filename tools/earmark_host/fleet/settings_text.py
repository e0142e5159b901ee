"""A device's effective settings in words, for a table and for the dashboard."""

from collections.abc import Mapping
from typing import Any

import msgspec

from earmark.messages.settings import EffectiveSettings


def describe_settings(stored: Mapping[str, Any] | None) -> str:
    return "; ".join(f"{name}={text}" for name, text in settings_by_name(stored).items())


def settings_by_name(stored: Mapping[str, Any] | None) -> dict[str, str]:
    """Empty for a device that has not reported any."""
    if stored is None:
        return {}
    settings = msgspec.convert(stored, EffectiveSettings)
    shown = {"classes": ",".join(settings.classes) or "all"}
    for label, rule in settings.rules.items():
        shown |= {f"{label}.{name}": f"{value:g}" for name, value in rule.items()}
    shown["hours"] = ",".join(settings.hours) or "always"
    if settings.latitude is not None and settings.longitude is not None:
        shown["place"] = f"{settings.latitude},{settings.longitude}"
    if clips := settings.clips:
        shown["clips"] = ",".join(clips.classes) or "all"
        shown["clips.privacy"] = "on" if clips.privacy else "off"
        shown["clips.send"] = ",".join(clips.send)
    shown["remote"] = "on" if settings.remote else "off"
    shown["groups"] = ",".join(settings.groups)
    shown["rejected"] = ",".join(
        f"{name} of {target}" for target, names in settings.rejected.items() for name in names
    )
    shown["model_from"] = settings.model_from
    shown["on_trial"] = ",".join(settings.on_trial)
    shown["held_back"] = ",".join(settings.held_back)
    shown["truncated"] = "yes" if settings.truncated else ""
    return {name: text for name, text in shown.items() if text}
