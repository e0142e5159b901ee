"""The event entities. tests/project/test_home_assistant.py gives them to Home Assistant itself."""

import json
from types import SimpleNamespace

import jinja2
import pytest
from msgspec.structs import replace

from earmark.config.schema import Config, HomeAssistantConfig, NamedInputConfig
from earmark.delivery import sound_events
from earmark.delivery.home_assistant import HomeAssistant
from earmark.delivery.retained import RetainedTopics
from earmark.delivery.sinks import ModelClasses
from earmark.mqtt.broker import Broker
from helpers import queued_event

ODD = 'the "pond" %} {{ 1 }}'
FEW = ModelClasses(None, "general", ("doorbell", "smoke_alarm"))
BIRDS = ModelClasses(ODD, "birdnet", tuple(f"Owl {n}" for n in range(6_522)))


class Home:
    """Takes the place of a device's connection, and of the entities at its other end."""

    def __init__(self, folder, classes, inputs=()):
        config = Config(
            home_assistant=HomeAssistantConfig(enabled=True),
            inputs=tuple(NamedInputConfig(name=name) for name in inputs),
        )
        discovery = HomeAssistant(config, "hall", folder, classes)
        self.device = RetainedTopics(Broker("127.0.0.1", 0), "hall", discovery)
        self.device._health = b"{}"
        self.entities, self.fired, self.messages, self.is_away = {}, [], [], False

    def publish_then(self, name, payload, take_answer, retain=False):
        take_answer(None)
        self.messages.append((name, payload, retain))
        if not self.is_away:
            self.receive(name, payload)

    def receive(self, name, payload):
        if name.startswith("homeassistant/event/"):
            config = json.loads(payload)
            entity = SimpleNamespace(state="unavailable", attributes={}, config=config)
            self.entities.setdefault(config["name"], entity)
        for title, this in self.entities.items():
            if name == this.config["availability_topic"]:
                this.state = "unknown" if payload == b"online" else "unavailable"
            elif name == this.config["state_topic"]:
                template = jinja2.Template(this.config["value_template"])
                if text := template.render(value_json=json.loads(payload), this=this):
                    this.attributes = json.loads(text)
                    assert this.attributes["event_type"] in this.config["event_types"]
                    self.fired.append((title, this.attributes))

    def hear(self, name, label, is_start=True, **fields):
        self.device.hear(replace(queued_event(name, 1, None if is_start else 2, label), **fields))

    def hear_whole(self, name, label, **fields):
        self.hear(name, label, **fields)
        self.hear(name, label, is_start=False, **fields)

    @property
    def ids(self):
        return [attributes["id"] for _, attributes in self.fired]


@pytest.fixture
def home(tmp_path, monkeypatch):
    monkeypatch.setattr(sound_events, "REPEAT_S", 0)
    home = Home(tmp_path, [FEW])
    home.device.work(home)
    return home


def test_each_sound_fires_once_however_often_its_message_comes(home):
    home.hear("a", "smoke_alarm", level_dbfs=-12.5)
    home.hear_whole("b", "doorbell")
    home.hear_whole("c", "doorbell")
    home.device.work(home)
    home.receive(*home.messages[-1][:2])
    assert home.ids == ["a", "b", "c"]
    (title, first), *_, (_, last) = home.fired
    assert (title, first["event_type"], first["level_dbfs"]) == ("Sound", "smoke_alarm", -12.5)
    assert [sound["id"] for sound in last["sounding"]] == ["a", "c"]
    assert not any(retain for _, payload, retain in home.messages if b'"sound news"' in payload)
    assert "expire_after" not in home.entities["Sound"].config


def test_after_an_outage_only_what_still_sounds_fires(home):
    home.hear("before", "smoke_alarm")
    home.device.work(None)
    home.receive("earmark/hall/status", b"offline")
    home.hear("before", "smoke_alarm", is_start=False)
    home.hear_whole("over", "doorbell")
    home.hear("going", "smoke_alarm")
    home.device.work(home)
    assert home.ids == ["before", "going"]


def test_an_alarm_that_home_assistant_missed_fires_when_it_is_back(home):
    home.is_away = True
    home.hear("alarm", "smoke_alarm")
    home.hear_whole("over", "doorbell")
    home.is_away, home.entities["Sound"].state = False, "unavailable"
    home.device.work(home)
    assert home.ids == []
    home.receive("earmark/hall/status", b"online")
    home.device.work(home)
    assert home.ids == ["alarm"]


def test_each_input_has_an_entity_even_for_thousands_of_classes(tmp_path):
    door = ModelClasses("door", FEW.model, FEW.labels)
    home = Home(tmp_path, [BIRDS, ModelClasses(ODD, "general", ("dog",)), door], [ODD, "door"])
    home.device.work(home)
    for name, label, input_ in ("a", "Owl 7", ODD), ("b", "Owl 7", ODD), ("c", "doorbell", "door"):
        home.hear_whole(name, label, input=input_)
    home.hear_whole("d", "dog", input=ODD)
    assert [(title, x["event_type"], x["label"], x["input"]) for title, x in home.fired] == [
        *[(f"{ODD} sound", "other", "Owl 7", ODD)] * 2,
        ("door sound", "doorbell", "doorbell", "door"),
        (f"{ODD} sound", "dog", "dog", ODD),
    ]
    assert max(len(payload) for _, payload, _ in home.messages) < 2_000
