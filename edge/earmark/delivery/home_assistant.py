"""Home Assistant's MQTT discovery: a sensor for each class, the input level and problems."""

from collections.abc import Iterator, Sequence
from typing import Any

import msgspec

from earmark.delivery.queued_event import QueuedEvent
from earmark.delivery.sinks import ModelClasses
from earmark.messages.common import topic
from earmark.support.identity import slug

_Sensor = tuple[str | None, str]  # an input, if there are several, and a label


def _key(sensor: _Sensor) -> str:
    input_, label = sensor
    return slug(label if input_ is None else f"{input_}/{label}")


def _last_sound_key(input_: str | None) -> str:
    return "last sound" if input_ is None else f"last sound {slug(input_)}"  # no slug has a space


def _title(input_: str | None, text: str) -> str:
    return text.capitalize() if input_ is None else f"{input_} {text}"


class HomeAssistant:
    """Sensors read `active`, not `event`, so that a backlog does not replay on the dashboard.

    `inputs` are the names of `[[inputs]]`, each of which has its own sensors. A model that
    listens for too many classes has none for each, and one that names its last sound instead.
    """

    def __init__(
        self, prefix: str, device: str, classes: Sequence[ModelClasses], inputs: Sequence[str] = ()
    ) -> None:
        self._prefix, self._device, self._inputs = prefix, device, inputs
        self._open_ids: dict[_Sensor, set[str]] = {}
        self._last_sounds: dict[str | None, str | None] = {}
        self._stale: set[tuple[str, str]] = set()  # by component and key
        self.relabel(classes)

    def _place(self, input_: str | None) -> str | None:
        return input_ if self._inputs else None

    def hear(self, queued: QueuedEvent) -> None:
        input_ = self._place(queued.input)
        ids = self._open_ids.get((input_, queued.label))
        if ids is not None:
            ids.add(queued.id) if queued.is_start else ids.discard(queued.id)
        elif queued.is_start and input_ in self._last_sounds:
            self._last_sounds[input_] = queued.label

    def relabel(self, classes: Sequence[ModelClasses]) -> None:
        self._stale |= {(component, key) for component, key, _ in self._sound_entities()}
        open_ids: dict[_Sensor, set[str]] = {}
        last_sounds = {}
        for each in classes:
            input_ = self._place(each.input)
            if each.are_many:
                last_sounds[input_] = self._last_sounds.get(input_)
            else:
                open_ids |= {
                    (input_, x): self._open_ids.get((input_, x), set()) for x in each.labels
                }
            # An earlier config may have had these. Deleting thousands would itself be a flood.
            known = () if each.knows_many else (*each.labels, *each.unused_labels)
            earlier = {(place, label) for label in known for place in (input_, None)}
            self._stale |= {("binary_sensor", f"sound_{_key(sensor)}") for sensor in earlier}
        self._open_ids, self._last_sounds = open_ids, last_sounds

    def states(self) -> dict[str, bytes]:
        states = {_key(sensor): "ON" if ids else "OFF" for sensor, ids in self._open_ids.items()}
        last = {_last_sound_key(input_): label for input_, label in self._last_sounds.items()}
        return {topic(self._device, "active"): msgspec.json.encode(states | last)}

    def discovery(self) -> dict[str, bytes]:
        # An empty payload deletes the sensor of a class that is no longer listened for.
        configs = {self._config_topic(*entity): b"" for entity in sorted(self._stale)}
        node = f"earmark_{slug(self._device)}"
        for component, key, fields in (*self._sound_entities(), *self._health_entities()):
            config = {
                **fields,
                "unique_id": f"{node}_{key}",
                "availability_topic": topic(self._device, "status"),
                "device": {"identifiers": [node], "name": self._device, "model": "Earmark"},
                "origin": {"name": "Earmark"},
            }
            configs[self._config_topic(component, key)] = msgspec.json.encode(config)
        return configs

    def _config_topic(self, component: str, key: str) -> str:
        return f"{self._prefix}/{component}/{slug(self._device)}/{key}/config"

    def _sound_entities(self) -> Iterator[tuple[str, str, dict[str, Any]]]:
        def reading(key: str) -> dict[str, str]:
            template = f"{{{{ value_json['{key}'] }}}}"
            return {"state_topic": topic(self._device, "active"), "value_template": template}

        for input_, label in self._open_ids:
            key, name = _key((input_, label)), _title(input_, label.replace("_", " "))
            fields = {"name": name, "device_class": "sound", **reading(key)}
            yield "binary_sensor", f"sound_{key}", fields
        for input_ in self._last_sounds:
            key = _last_sound_key(input_)
            fields = {"name": _title(input_, "last sound"), **reading(key)}
            yield "sensor", key.replace(" ", "_"), fields

    def _health_entities(self) -> Iterator[tuple[str, str, dict[str, Any]]]:
        health = {"state_topic": topic(self._device, "health"), "entity_category": "diagnostic"}
        reports: dict[str | None, str] = {None: "value_json"}
        reports |= {name: f"value_json.inputs[{index}]" for index, name in enumerate(self._inputs)}
        for input_, report in reports.items():
            suffix = "" if input_ is None else f"_{slug(input_)}"
            level = {
                "name": _title(input_, "input level"),
                "unit_of_measurement": "dBFS",
                "state_class": "measurement",
                "value_template": f"{{{{ {report}.input_level_dbfs }}}}",
            }
            yield "sensor", f"input_level{suffix}", level | health
            problem = {
                "name": _title(input_, "problem"),
                "device_class": "problem",
                "value_template": f"{{{{ 'OFF' if {report}.healthy else 'ON' }}}}",
            }
            yield "binary_sensor", f"problem{suffix}", problem | health
