"""What Home Assistant is sent. tests/project/test_home_assistant.py runs the real one."""

import json
import socket
from itertools import groupby, pairwise

import jinja2
import numpy as np
import pytest

from classifiers import write_yamnet
from earmark.demo.sounds import RATE_HZ, make_scene, to_wav
from earmark.events import Event
from helpers import earmark
from rig.device import Device
from rig.mosquitto import Subscriber
from rig.packet_proxy import PUBLISH, PacketProxy, first_text
from rig.waiting import wait_for

pytestmark = pytest.mark.slow

ENABLED = "home_assistant.enabled = true\n"


@pytest.fixture
def flags(tmp_path, broker):
    """Gives `earmark run`'s flags for a config, always with the same state folder."""
    (tmp_path / "quiet.wav").write_bytes(to_wav(make_scene([], 1)))

    def with_config(text, url=broker.url):
        (tmp_path / "a.toml").write_text(f"state_dir = 'state'\n{text}")
        return "--config", tmp_path / "a.toml", "--broker", url, "--device-id=hall"

    return with_config


def inputs(*names):
    return "".join(f"[[inputs]]\nname = '{name}'\nsource = 'quiet.wav'\n" for name in names)


def retained(broker):
    with Subscriber(broker.port) as late:
        late.client.publish("test/last", b"x", qos=1)
        wait_for(lambda: late.under("last"), "the retained messages")
    return {message.topic: message.payload for message in late.messages if message.retained}


def sensors(payloads):
    configs = (json.loads(x) for name, x in payloads.items() if x and name.endswith("/config"))
    return {config["name"]: config for config in configs}


def value(sensor, payloads):
    state = json.loads(payloads[sensor["state_topic"]])
    return jinja2.Template(sensor["value_template"]).render(value_json=state)


def history(subscriber, name):
    """What a sensor has shown, by the rules of Home Assistant."""
    payloads, shown = {}, []
    for message in list(subscriber.messages):
        payloads[message.topic] = message.payload
        if (sensor := sensors(payloads).get(name)) and sensor["state_topic"] in payloads:
            is_online = payloads.get(sensor["availability_topic"]) == b"online"
            shown.append(value(sensor, payloads) if is_online else "away")
    states = [state for state, _ in groupby(shown)]
    return states[states[:1] == ["away"] :]


def test_a_kill_during_an_alarm_and_a_clean_stop_show_no_phantom(flags, subscriber):
    arguments = (*flags(f"{ENABLED}classes = ['siren']"), "--input=-")

    def play_until(device, sound, states):
        def has_shown():
            device.feed(sound, paced=True)
            return len(history(subscriber, "Siren")) >= states

        wait_for(has_shown, "the sensor")

    def wait_until_away():
        wait_for(lambda: history(subscriber, "Siren")[-1] == "away", "the status")

    with Device(*arguments):
        wait_for(lambda: history(subscriber, "Problem")[-1:] == ["ON"], "the stall")
    wait_until_away()
    before = len(history(subscriber, "Problem"))
    with Device(*arguments) as device:
        play_until(device, make_scene([], 0.2), 3)
        play_until(device, make_scene([Event("siren", 0, 3)], 3), 4)
    wait_until_away()
    with Device(*arguments) as device:
        play_until(device, make_scene([], 0.2), 6)
        assert device.finish() == 0
    wait_until_away()
    assert history(subscriber, "Siren") == ["OFF", "away", "OFF", "ON", "away", "OFF", "away"]
    assert history(subscriber, "Problem")[before:] == ["OFF", "away", "OFF", "away"]


def test_a_stop_does_not_seem_to_solve_a_problem(flags, subscriber):
    with Device(*flags(ENABLED), "--input=-") as device:
        device.feed(np.zeros(4 * RATE_HZ, np.float32))
        wait_for(lambda: history(subscriber, "Problem")[-1:] == ["ON"], "the problem")
        assert device.stop() == 0
    wait_for(lambda: history(subscriber, "Problem")[-1] == "away", "the farewell")
    assert history(subscriber, "Problem")[-2:] == ["ON", "away"]


def test_sensors_go_with_their_input_their_prefix_and_the_setting(flags, broker):
    def run(config):
        result = earmark("run", *flags(f"classes = ['dog']\n{config}"))
        assert result.returncode == 0, result.stderr
        return retained(broker)

    def names(*places):
        own = {
            f"{place} {x}" for place in places for x in ("dog", "sound", "input level", "problem")
        }
        return own | {"Input level", "Problem"}

    first = sensors(run(ENABLED + inputs("pond", "hedge", "gate")))
    assert set(first) == names("pond", "hedge", "gate")
    payloads = run(ENABLED + inputs("orchard", "pond"))
    assert set(sensors(payloads)) == names("orchard", "pond")
    # Until Home Assistant hears that a sensor is deleted, it must not show another input.
    assert [value(first[f"{x} problem"], payloads) for x in ("pond", "hedge")] == ["OFF", ""]
    payloads = run(f"{ENABLED}home_assistant.discovery_prefix = 'other'\n{inputs('pond')}")
    assert {name.partition("/")[0] for name in payloads} == {"earmark", "other"}
    assert set(run(inputs("pond"))) == {"earmark/hall/status", "earmark/hall/health"}


def test_a_rename_while_the_broker_is_away_is_not_forgotten(flags, broker):
    assert earmark("run", *flags(ENABLED + inputs("hedge"))).returncode == 0
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        url = f"mqtt://127.0.0.1:{closed.getsockname()[1]}"
        with Device(*flags(ENABLED, url), "--input=-") as device:
            device.wait_for_log("Cannot reach")
            assert device.stop() == 0
    assert earmark("run", *flags(ENABLED + inputs("orchard"))).returncode == 0
    assert {name.split()[0] for name in sensors(retained(broker))} == {
        *("orchard", "Input", "Problem")
    }


def test_the_last_sound_outlives_a_kill(flags, broker, subscriber, tmp_path):
    yamnet = write_yamnet(tmp_path)
    arguments = (*flags(f"{ENABLED}broker.health_interval_s = 1"), "--model", yamnet, "--input=-")
    heard = {"last sound": "Inside, small room"}
    with Device(*arguments) as device:
        device.feed(np.full(2 * RATE_HZ, -0.3, np.float32))
        subscriber.wait_for("active", **heard)
        subscriber.wait_for("health", after=len(subscriber.under("health")) + 1)
    wait_for(lambda: subscriber.under("status")[-1].payload == b"offline", "the last will")
    with Device(*arguments):
        wait_for(lambda: subscriber.under("status")[-1].payload == b"online", "the restart")
        assert json.loads(retained(broker)["earmark/hall/active"]) == heard


class RetainedTimes(PacketProxy):
    """Counts the retained messages on `active`."""

    count = 0

    def upward(self, client):
        for kind, body in super().upward(client):
            self.count += kind >> 4 == PUBLISH and kind & 1 and first_text(body).endswith("active")
            yield kind, body


def test_every_change_is_sent_but_only_one_a_second_is_retained(flags, broker, subscriber):
    horns = make_scene([Event("horn", 1 + 4 * n, 3 + 4 * n) for n in range(20)], 82)
    with RetainedTimes(broker.port) as proxy:
        with Device(*flags(f"{ENABLED}classes = ['horn']", proxy.url), "--input=-") as device:
            wait_for(lambda: history(subscriber, "Horn"), "the sensor")
            device.feed(horns)
            assert device.finish() == 0
        wait_for(lambda: history(subscriber, "Horn")[-1] == "away", "the farewell")
    starts = sum(event["phase"] == "start" for event in subscriber.events())
    changes = pairwise(state["horn"] for state in subscriber.decoded("active"))
    assert sum(change == ("OFF", "ON") for change in changes) == starts > 10
    first, *_, last = subscriber.under("active")
    assert 2 <= proxy.count <= last.unix_s - first.unix_s + 2
    assert json.loads(retained(broker)["earmark/hall/active"]) == {"horn": "OFF"}
