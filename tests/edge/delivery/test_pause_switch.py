import json
from types import SimpleNamespace

import numpy as np
import pytest

from earmark.audio.source import STALL_S, Block
from earmark.delivery.pause_switch import PauseSwitch
from earmark.demo.sounds import RATE_HZ, make_scene
from earmark.device.input_health import InputHealth
from earmark.events import Event
from earmark.mqtt.connection import Incoming
from earmark.service.pause_file import forget_pause
from earmark.support.clock import uptime_s
from earmark.support.state_dir import hold_state_dir
from rig.device import Device
from rig.packet_proxy import SUBSCRIBE, PacketProxy
from rig.waiting import wait_for

TOPIC = "earmark/hall/pause"
ENABLED, SWITCH = "home_assistant.enabled = true\n", "home_assistant.pause_switch = true\n"
LOGIN = "broker.username = 'hall'\n"
SIREN = make_scene([Event("siren", 0, 3)], 3)


@pytest.fixture
def start(tmp_path, broker):
    def device(settings, url=broker.url):
        (tmp_path / "a.toml").write_text(f"state_dir = 'state'\nclasses = ['siren']\n{settings}")
        flags = ("--broker", url, "--device-id=hall", "--input=-", "--clips")
        return Device("--config", tmp_path / "a.toml", *flags)

    return device


def play_until(device, subscriber, **fields):
    """Plays a siren, and returns the next health report with these fields."""
    before = len(subscriber.under("health"))

    def report():
        device.feed(SIREN[:RATE_HZ])
        found = (x for x in subscriber.decoded("health")[before:] if fields.items() <= x.items())
        return next(found, None)

    return wait_for(report, f"health with {fields}")


@pytest.mark.slow
def test_a_pause_ends_events_hides_everything_and_outlives_a_kill(start, subscriber, tmp_path):
    with start(ENABLED + SWITCH + LOGIN) as device:
        device.feed(SIREN)
        first = subscriber.wait_for("event", phase="start")
        subscriber.client.publish(TOPIC, b"ON", qos=1)
        device.wait_for_log("Listening is paused")
        report = play_until(device, subscriber, state="resting")
        assert (report["paused"], report["healthy"]) == (True, True)
        assert report["input_level_dbfs"] is None
        subscriber.wait_for("event", phase="end", id=first["id"])
    (switch,) = (json.loads(x.payload) for x in subscriber.under("pause/config"))
    assert switch["command_topic"] == TOPIC
    events, clips = subscriber.events(), set(tmp_path.rglob("*.flac"))
    subscriber.client.publish(TOPIC, b"OFF", qos=1, retain=True).wait_for_publish()
    with start(ENABLED + SWITCH + LOGIN) as device:
        device.feed(np.tile(SIREN, 3))
        device.wait_for_log("Ignoring what is retained")
        assert (subscriber.events(), set(tmp_path.rglob("*.flac"))) == (events, clips)
        subscriber.client.publish(TOPIC, b"OFF", qos=1)
        device.wait_for_log("Listening is resumed")
        play_until(device, subscriber, state="listening", paused=False)
        device.feed(SIREN)
        wait_for(lambda: len(subscriber.events()) > len(events), "another siren")
    assert not (tmp_path / "state/paused").exists()


class Subscriptions(PacketProxy):
    count = 0

    def upward(self, client):
        for kind, body in super().upward(client):
            self.count += kind >> 4 == SUBSCRIBE and TOPIC.encode() in body
            yield kind, body


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "problem"),
    [(ENABLED + LOGIN, ""), (SWITCH + LOGIN, "enabled too"), (ENABLED + SWITCH, "no login")],
)
def test_without_a_switch_a_pause_is_over(start, broker, subscriber, tmp_path, settings, problem):
    (tmp_path / "state").mkdir()
    (tmp_path / "state/paused").touch()
    with Subscriptions(broker.port) as proxy, start(settings, proxy.url) as device:
        device.feed(SIREN)
        subscriber.wait_for("event", phase="start")
        report = subscriber.wait_for("health", paused=False)
    found = [problem in x for x in report["problems"] if "no pause switch" in x]
    assert found == [True] * bool(problem)
    assert (proxy.count, subscriber.under("pause/config")) == (0, [])
    assert not (tmp_path / "state/paused").exists()


def test_without_a_broker_a_pause_is_over_unless_it_is_a_running_devices(tmp_path):
    (path := tmp_path / "paused").touch()
    with hold_state_dir(tmp_path):
        forget_pause(tmp_path, is_held=False)
    assert path.exists()
    with Device("--state-dir", tmp_path, "--input=-") as device:
        device.feed(SIREN)
        assert device.finish() == 0
    assert not path.exists()


def test_junk_changes_nothing_and_a_pause_that_cannot_be_stored_is_a_problem(tmp_path):
    link, calls = SimpleNamespace(device="hall"), []
    switch = PauseSwitch(link, tmp_path / "state/paused", calls.append)

    def send(*payloads, topic=TOPIC):
        link.messages = [Incoming(topic, payload, 1, 1, False) for payload in payloads]
        switch.work({})

    send(b"", b"on?", b"\xff" * 2**17, b'{"state": "ON"}')
    send(b"ON", topic="earmark/hall/receipt")
    assert calls == []
    (tmp_path / "state").touch()
    send(b"ON", b"ON", b"junk")
    assert calls == [True]
    assert "A restart would undo" in switch.backlog.problems[0]
    (tmp_path / "state").unlink()
    send()
    assert not switch.backlog.problems
    assert (tmp_path / "state/paused").exists()


@pytest.mark.parametrize("doubt_s", [0, 12])
def test_audio_from_the_pause_stays_unheard_when_it_comes_late(doubt_s):
    health, zeros = InputHealth(()), np.zeros(4 * RATE_HZ, np.float32)
    health.note_open("camera", RATE_HZ)

    def note(captured_at_s):
        block = Block(zeros[:, None], 0, captured_at_s, next_within_s=STALL_S + doubt_s)
        health.note_block(block, zeros, 0, resting=health.is_paused)

    health.set_paused(True)
    before_s = uptime_s()
    health.set_paused(False)
    note(before_s + doubt_s - 0.1)
    assert (health.is_paused, health.is_switched_off) == (True, False)
    assert health.report().state != "silent"
    note(uptime_s() + doubt_s + 0.1)
    assert not health.is_paused
