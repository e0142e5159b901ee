"""Home Assistant's MQTT discovery: a sensor for each class, the input level and problems."""

from collections.abc import Sequence
from typing import Any

import msgspec

from earmark.delivery.queued_event import QueuedEvent
from earmark.messages.common import topic
from earmark.support.identity import slug


class HomeAssistant:
    """Sensors read `active`, not `event`, so that a backlog does not replay on the dashboard."""

    def __init__(
        self, prefix: str, device: str, labels: Sequence[str], unused_labels: Sequence[str] = ()
    ) -> None:
        self._prefix = prefix
        self._device = device
        self._unused_labels = unused_labels
        self._open_ids: dict[str, set[str]] = {label: set() for label in labels}

    def hear(self, queued: QueuedEvent) -> None:
        ids = self._open_ids.get(queued.label, set())
        ids.add(queued.id) if queued.is_start else ids.discard(queued.id)

    def relabel(self, labels: Sequence[str]) -> None:
        self._unused_labels = sorted({*self._unused_labels, *self._open_ids} - set(labels))
        self._open_ids = {label: self._open_ids.get(label, set()) for label in labels}

    def states(self) -> dict[str, bytes]:
        states = {slug(label): "ON" if ids else "OFF" for label, ids in self._open_ids.items()}
        return {topic(self._device, "active"): msgspec.json.encode(states)}

    def discovery(self) -> dict[str, bytes]:
        # An empty payload deletes the sensor of a class that is no longer listened for.
        configs = {
            self._config_topic("binary_sensor", f"sound_{slug(label)}"): b""
            for label in self._unused_labels
        }
        for label in self._open_ids:
            configs |= self._entity(
                "binary_sensor",
                f"sound_{slug(label)}",
                name=label.replace("_", " ").capitalize(),
                device_class="sound",
                state_topic=topic(self._device, "active"),
                value_template=f"{{{{ value_json['{slug(label)}'] }}}}",
            )
        health = {"state_topic": topic(self._device, "health"), "entity_category": "diagnostic"}
        configs |= self._entity(
            "sensor",
            "input_level",
            name="Input level",
            unit_of_measurement="dBFS",
            state_class="measurement",
            value_template="{{ value_json.input_level_dbfs }}",
            **health,
        )
        return configs | self._entity(
            "binary_sensor",
            "problem",
            name="Problem",
            device_class="problem",
            value_template="{{ 'OFF' if value_json.healthy else 'ON' }}",
            **health,
        )

    def _config_topic(self, component: str, key: str) -> str:
        return f"{self._prefix}/{component}/{slug(self._device)}/{key}/config"

    def _entity(self, component: str, key: str, **fields: Any) -> dict[str, bytes]:
        node = f"earmark_{slug(self._device)}"
        config = {
            **fields,
            "unique_id": f"{node}_{key}",
            "availability_topic": topic(self._device, "status"),
            "device": {"identifiers": [node], "name": self._device, "model": "Earmark"},
            "origin": {"name": "Earmark"},
        }
        return {self._config_topic(component, key): msgspec.json.encode(config)}
