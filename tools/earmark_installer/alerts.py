"""Works out which of a config's alerts gets ALERT_URL, and what else it is to say."""

import json
import re
from pathlib import Path
from typing import Any

from earmark_installer.system import InstallError

Table = dict[str, Any]

URGENT = ("smoke_alarm", "alarm", "siren", "glass_break", "scream", "gunshot")
_COOLDOWN_S = 60
_MODELS = Path(__file__).parents[2] / "edge/earmark/models"
_FOR_PEOPLE = r"(?i)https?://([^/]*ntfy|hooks\.slack|(\w+\.)?discord(app)?\.com|api\.telegram\.org)"


def _list(value: object) -> list[Any]:
    return value if isinstance(value, list) else [value] if value else []


def _sections(value: object) -> list[Table]:
    tables = value if isinstance(value, list) else [value]
    return [
        {key.lower().replace("-", "_"): each for key, each in table.items()}
        for table in tables
        if isinstance(table, dict)
    ]


def _is_for_apprise(url: object) -> bool:
    return bool(url) and not re.match(r"(?i)\s*https?:", str(url))


def needs_apprise(config: Table) -> bool:
    return any(_is_for_apprise(each.get("url")) for each in _sections(config.get("alerts")))


def changes_for(url: str, config: Table) -> tuple[int | None, Table]:
    """Return the alert's place in the config, or None for a new one, and the keys to set."""
    alerts = _sections(config.get("alerts"))
    number = _place_for(url, alerts)
    alert = {} if number is None else alerts[number]
    # A program that has been getting every event is meant to, and so is a command.
    feeds_program = alert.get("url") and not (_is_for_apprise(url) or re.match(_FOR_PEOPLE, url))
    if "classes" in alert or "command" in alert or feeds_program:
        return number, {"url": url}
    added: Table = {"cooldown_s": _COOLDOWN_S}
    if urgent := _urgent_classes(config, _list(alert.get("inputs"))):
        added = {"classes": urgent, "urgency": "urgent", **added}
    return number, {"url": url} | {key: value for key, value in added.items() if key not in alert}


def _place_for(url: str, alerts: list[Table]) -> int | None:
    urls = [each.get("url") for each in alerts]
    if url in urls:
        return urls.index(url)
    fit = [
        number
        for number, each in enumerate(alerts)
        if str(each.get("urgency", "urgent" if len(alerts) == 1 else "")).lower() == "urgent"
        and (urls[number] or "classes" in each or "command" not in each)
    ]
    fit = [number for number in fit if not urls[number]][:1] or fit
    if len(fit) > 1:
        cause = "Several urgent alerts have a url, and ALERT_URL does not say which to replace."
        raise InstallError(f"{cause} Edit /etc/earmark/earmark.toml instead.")
    return fit[0] if fit else None


def _urgent_classes(config: Table, input_names: list[str]) -> list[str]:
    """An alert may name only what is listened for."""
    heard: set[str] = set()
    for own in _sections(config.get("inputs")) or [{}]:
        if input_names and own.get("name") not in input_names:
            continue
        named = _list(own.get("classes", config.get("classes")))
        for card in _cards(_list(own.get("models") or config.get("models", "general"))):
            labels = (each["label"] for each in card["classes"])
            heard.update(x for x in labels if not named or x in named or card["name"] in named)
    return [label for label in URGENT if label in heard]


def _cards(models: list[str]) -> list[Table]:
    paths = (path for path in _MODELS.glob("*.json") if path.stem in models)
    return [json.loads(path.read_bytes()) for path in paths]
