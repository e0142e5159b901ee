"""Home Assistant's MQTT discovery: a device's sensors, event entities and pause switch."""

import json
import logging
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import msgspec

from earmark.config.schema import Config
from earmark.delivery.sinks import ModelClasses
from earmark.detection import Detection
from earmark.errors import DeliveryError
from earmark.messages.common import topic
from earmark.messages.settings import offline_after_s
from earmark.support.files import write_atomically
from earmark.support.identity import slug

if TYPE_CHECKING:
    from earmark.delivery.sound_events import SoundEvents

_log = logging.getLogger(__name__)

_FORMAT_VERSION = 1
_FILE_NAME = "home-assistant.json"

_Sensor = tuple[str | None, str]  # an input, if there are several, and a label
_Entity = tuple[str, str, dict[str, Any]]  # a component, a key, and its own part of the config


class _Stored(msgspec.Struct, frozen=True):
    """What the next run needs to know of this one."""

    format_version: int = _FORMAT_VERSION
    topics: frozenset[str] = frozenset()  # that the broker may hold, and a later config may not use
    last_sounds: dict[str, str] = {}  # by their keys in `active`


def _load(path: Path) -> _Stored:
    try:
        stored = msgspec.json.decode(path.read_bytes(), type=_Stored)
    except FileNotFoundError:
        return _Stored()
    except (OSError, ValueError) as error:
        _log.warning("Cannot read %s (%s). Delete unused sensors in Home Assistant.", path, error)
        return _Stored()
    if stored.format_version > _FORMAT_VERSION:
        raise DeliveryError(f"{path} has format {stored.format_version}", "Upgrade Earmark.")
    return stored


def _key(sensor: _Sensor) -> str:
    input_, label = sensor
    return slug(label if input_ is None else f"{input_}/{label}")


def _last_sound_key(input_: str | None) -> str:
    return "last sound" if input_ is None else f"last sound {slug(input_)}"  # no slug has a space


def _title(input_: str | None, text: str) -> str:
    return text.capitalize() if input_ is None else f"{input_} {text}"


def _health_template(input_: str | None, expression: str) -> str:
    """Returns a template in which `report` is the health of that input, or of the device."""
    if input_ is None:
        return f"{{% set report = value_json %}}{{{{ {expression} }}}}"
    name = json.dumps(input_, ensure_ascii=False)
    reports = f"value_json.get('inputs', []) if report.input == {name}"
    return f"{{% for report in {reports} %}}{{{{ {expression} }}}}{{% endfor %}}"


class HomeAssistant:
    """Sensors read `active`, not `event`, so that a backlog does not replay on the dashboard.

    Each of `[[inputs]]` has its own sensors. A model that listens for too many classes has none
    for each, and one that names its last sound instead. With Home Assistant off there are no
    sensors, and those of earlier runs are deleted.
    """

    def __init__(
        self,
        config: Config,
        device: str,
        state_dir: Path,
        classes: Sequence[ModelClasses],
        has_switch: bool = False,
    ) -> None:
        self._is_enabled, self._has_switch = config.home_assistant.enabled, has_switch
        self.sound_events: SoundEvents | None = None
        if self._is_enabled:
            from earmark.delivery import sound_events

            self.sound_events = sound_events.SoundEvents(device)
        self._prefix, self._device = config.home_assistant.discovery_prefix, device
        self._inputs = [each.name for each in config.inputs]
        self._expiry_s = math.ceil(offline_after_s(config.broker.health_interval_s))
        self._path = state_dir / _FILE_NAME
        self._stored = _load(self._path)
        self._save_failed = False
        self._open_ids: dict[_Sensor, set[str]] = {}
        self._last_sounds: dict[str | None, str | None] = {}
        self._topics = self._stored.topics
        self._unused: set[str] = set()  # topics to delete
        self.relabel(classes)

    def _place(self, input_: str | None) -> str | None:
        return input_ if self._inputs else None

    def hear(self, event: Detection) -> None:
        input_ = self._place(event.input)
        if self.sound_events:
            self.sound_events.hear(event, input_)
        ids = self._open_ids.get((input_, event.label))
        if ids is not None:
            ids.add(event.id) if event.is_start else ids.discard(event.id)
        elif event.is_start and input_ in self._last_sounds:
            self._last_sounds[input_] = event.label

    def relabel(self, classes: Sequence[ModelClasses]) -> None:
        open_ids: dict[_Sensor, set[str]] = {}
        last_sounds = {}
        for each in classes if self._is_enabled else ():
            input_ = self._place(each.input)
            if each.are_many:
                stored = self._stored.last_sounds.get(_last_sound_key(input_))
                last_sounds[input_] = self._last_sounds.get(input_, stored)
            else:
                open_ids |= {
                    (input_, x): self._open_ids.get((input_, x), set()) for x in each.labels
                }
            # A run with another state folder may have had these. Thousands would be a flood.
            known = () if each.knows_many else (*each.labels, *each.unused_labels)
            keys = (f"sound_{_key((place, x))}" for x in known for place in (input_, None))
            self._unused |= {self._config_topic("binary_sensor", key) for key in keys}
        self._open_ids, self._last_sounds = open_ids, last_sounds
        if self.sound_events:
            self.sound_events.relabel([(self._place(each.input), each) for each in classes])
        used = {*self._configs(), *self.states()}
        self._unused = (self._unused | self._topics) - used
        self._topics |= used

    def take_deletion(self, name: str, refusal: str | None) -> bool:
        """Takes the broker's answer on a topic. Returns whether that topic was being deleted."""
        if name not in self._unused:
            return False
        if refusal and name in self._topics:
            # A renamed device has another login, which will never be allowed to.
            _log.warning("Cannot delete %s (%s). Delete it in Home Assistant.", name, refusal)
        self._topics -= {name}
        return True

    def save(self) -> None:
        """Stores the topics and the last sounds, if they have changed."""
        last = {_last_sound_key(input_): x for input_, x in self._last_sounds.items() if x}
        if (wanted := _Stored(topics=self._topics, last_sounds=last)) == self._stored:
            return
        try:
            write_atomically(self._path, msgspec.json.encode(wanted))
            self._stored, self._save_failed = wanted, False
        except DeliveryError as error:
            if not self._save_failed:
                _log.warning("%s", error)
            self._save_failed = True

    def states(self, sound_news: dict[str, Any] | None = None) -> dict[str, bytes]:
        """The news shares the states' topic, which every fleet's ACL already allows."""
        if not self._is_enabled:
            return {}
        states = {_key(sensor): "ON" if ids else "OFF" for sensor, ids in self._open_ids.items()}
        last = {_last_sound_key(input_): label for input_, label in self._last_sounds.items()}
        news = {"sound news": sound_news} if sound_news else {}
        return {topic(self._device, "active"): msgspec.json.encode(states | last | news)}

    def discovery(self) -> dict[str, bytes]:
        """Returns the payloads by topic. An empty one deletes a sensor."""
        return dict.fromkeys(sorted(self._unused), b"") | self._configs()

    def _configs(self) -> dict[str, bytes]:
        if not self._is_enabled:
            return {}
        node, configs = f"earmark_{slug(self._device)}", {}
        entities = (*self._sound_entities(), *self._health_entities(), *self._other_entities())
        for component, key, fields in entities:
            config = {
                **fields,
                "unique_id": f"{node}_{key}",
                "availability_topic": topic(self._device, "status"),
                "device": {"identifiers": [node], "name": self._device, "model": "Earmark"},
                "origin": {"name": "Earmark"},
            }
            if component.endswith("sensor"):
                # No last will comes from a device that dies while the broker is down.
                config["expire_after"] = self._expiry_s
            configs[self._config_topic(component, key)] = msgspec.json.encode(config)
        return configs

    def _config_topic(self, component: str, key: str) -> str:
        return f"{self._prefix}/{component}/{slug(self._device)}/{key}/config"

    def _sound_entities(self) -> Iterator[_Entity]:
        def reading(key: str) -> dict[str, str]:
            # Home Assistant ignores an empty state, as it should for a sensor about to go.
            template = f"{{{{ value_json.get('{key}', '') }}}}"
            return {"state_topic": topic(self._device, "active"), "value_template": template}

        for input_, label in self._open_ids:
            key, name = _key((input_, label)), _title(input_, label.replace("_", " "))
            fields = {"name": name, "device_class": "sound", **reading(key)}
            yield "binary_sensor", f"sound_{key}", fields
        for input_ in self._last_sounds:
            key = _last_sound_key(input_)
            fields = {"name": _title(input_, "last sound"), **reading(key)}
            yield "sensor", key.replace(" ", "_"), fields

    def _health_entities(self) -> Iterator[_Entity]:
        health = {"state_topic": topic(self._device, "health"), "entity_category": "diagnostic"}
        for input_ in (None, *self._inputs):
            suffix = "" if input_ is None else f"_{slug(input_)}"
            level = {
                "name": _title(input_, "input level"),
                "unit_of_measurement": "dBFS",
                "state_class": "measurement",
                "value_template": _health_template(input_, "report.input_level_dbfs"),
            }
            yield "sensor", f"input_level{suffix}", level | health
            problem = {
                "name": _title(input_, "problem"),
                "device_class": "problem",
                "value_template": _health_template(input_, "'ON' if report.problems else 'OFF'"),
            }
            yield "binary_sensor", f"problem{suffix}", problem | health

    def _other_entities(self) -> Iterator[_Entity]:
        for input_, fields in self.sound_events.entities().items() if self.sound_events else ():
            own = {"name": _title(input_, "sound"), "state_topic": topic(self._device, "active")}
            yield "event", "sound" if input_ is None else f"sound_{slug(input_)}", own | fields
        if self._has_switch:
            switch = {
                "name": "Pause listening",
                "icon": "mdi:microphone-off",
                # So that "turn on everything in the kitchen" leaves it alone.
                "entity_category": "config",
                "command_topic": topic(self._device, "pause"),
                "state_topic": topic(self._device, "health"),
                "value_template": _health_template(None, "'ON' if report.paused else 'OFF'"),
            }
            yield "switch", "pause", switch
