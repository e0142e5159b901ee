"""Tells Home Assistant's event entities of each sound, once, and only while it is news."""

import json
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import msgspec

from earmark.delivery.sinks import ModelClasses
from earmark.detection import Detection
from earmark.support.clock import uptime_s

# Enough for YAMNet. BirdNET's thousands would not fit in a message to every broker.
MAX_EVENT_TYPES = 600
REPEAT_S = 5.0
_OTHER = "other"
_ATTRIBUTES = (
    *("id", "label", "score", "onset", "model", "input", "level_dbfs"),
    *("scientific_name", "bearing_deg", "side"),
)
# The entity's attribute `sounding` remembers which open sounds have fired. An unavailable entity
# has no attributes, and automations ignore its return, so it waits for the next repeat. Another
# reader of the discovery may have no `this`, and then takes no repeats.
_TEMPLATE = """
{%- set news = value_json.get('sound news') -%}
{%- if news and news.entity == ENTITY -%}
{%- set fired = this.attributes.get('sounding', []) if this is defined else [] -%}
{%- set is_new = this.state != 'unavailable' and news.sound.id not in fired | map(attribute='id')
    if this is defined else not news.is_repeat -%}
{%- if is_new -%}
{%- set own = {'id': news.sound.id, 'label': news.sound.label} -%}
{{ dict(news.sound, sounding=fired | selectattr('id', 'in', news.open) | list + [own]) | tojson }}
{%- endif -%}
{%- endif -%}"""


@dataclass(slots=True)
class _OpenSound:
    start: Detection
    entity: str | None
    was_sent: bool = False
    due_at_s: float = 0.0


class SoundEvents:
    """There is an entity for each of `[[inputs]]`, or else one, whose input is None.

    A sound is offered when it starts, and again for as long as it lasts, since the device cannot
    tell when Home Assistant is away. Nothing is queued, so one that has ended is never offered.
    """

    def __init__(self, device: str) -> None:
        self._device = device
        self._types: dict[str | None, set[str]] = {}
        self._open: dict[str, _OpenSound] = {}

    def relabel(self, classes: Sequence[tuple[str | None, ModelClasses]]) -> None:
        """Takes each model's classes with their entity. The largest models may go unlisted."""
        self._types = {}
        for entity, model in sorted(classes, key=lambda pair: len(pair[1].labels)):
            types = self._types.setdefault(entity, set())
            fits = len(types) + len(model.labels) <= MAX_EVENT_TYPES
            types.update(model.labels if fits else [_OTHER])

    def entities(self) -> dict[str | None, dict[str, Any]]:
        """Returns each one's own part of its config."""
        return {
            entity: {
                "event_types": sorted(types),
                "value_template": _TEMPLATE.replace(
                    "ENTITY", json.dumps(entity or "", ensure_ascii=False)
                ),
            }
            for entity, types in self._types.items()
            if types
        }

    def hear(self, event: Detection, entity: str | None) -> None:
        if event.is_start:
            self._open[event.id] = _OpenSound(event, entity)
        else:
            self._open.pop(event.id, None)

    @property
    def due_at_s(self) -> float:
        return min((each.due_at_s for each in self._open.values()), default=math.inf)

    def offer(self, send: Callable[[dict[str, Any]], bool]) -> None:
        """Sends those that are due. `send` returns False if it cannot now."""
        for sound in self._open.values():
            if uptime_s() < sound.due_at_s:
                continue
            if (news := self._news(sound)) and not send(news):
                return
            sound.was_sent, sound.due_at_s = True, uptime_s() + REPEAT_S

    def _news(self, sound: _OpenSound) -> dict[str, Any] | None:
        message = msgspec.to_builtins(sound.start.to_message(self._device))
        types = self._types.get(sound.entity, ())
        event_type = sound.start.label if sound.start.label in types else _OTHER
        if event_type not in types:  # its class is no longer listened for
            return None
        attributes = {name: message[name] for name in _ATTRIBUTES if name in message}
        return {
            "entity": sound.entity or "",
            "is_repeat": sound.was_sent,
            "open": list(self._open),
            "sound": {"event_type": event_type, **attributes},
        }
