import json
import time

import jinja2
import jsonschema
import pytest

from helpers import (
    ROOT,
    SCRIPT_PHASES,
    assert_refused,
    assert_scene_events,
    copy_model,
    earmark,
    message_events,
    phases,
)
from rig import chaos, endurance
from rig.device import Device
from rig.mosquitto import Mosquitto, Subscriber, persistent_broker
from rig.waiting import wait_for

pytestmark = pytest.mark.slow

ONLY_SOMETIMES = {
    "event": {"input", "scientific_name", "bearing_deg", "side", "latitude", "longitude"},
    "health": {"inputs", "certificate_expires"},
}


def schema(name):
    return json.loads((ROOT / f"docs/schemas/{name}.json").read_text())


def test_a_file_is_delivered_and_fits_the_schemas(tmp_path, scene_wav, broker, subscriber):
    config = tmp_path / "a.toml"
    config.write_text("input.calibration_db = 120\n[clips]\nenabled = true\nclasses = ['horn']")
    result = earmark("run", "--config", config, "--input", scene_wav, "--broker", broker.url)
    assert (result.returncode, result.stdout) == (0, "")
    assert "MQTT 5" in result.stderr
    subscriber.wait_for("health", state="stopped", outbox_depth=0)
    assert phases(subscriber.decoded("event")) == SCRIPT_PHASES
    assert_scene_events(message_events(subscriber.events()))
    assert sum("clip" in event for event in subscriber.events()) == 1
    for message in subscriber.decoded("event"):
        assert -40 < message["level_dbfs"] < 0
        assert ("leq_dba" in message) == ("max_dba" in message) == (message["phase"] == "end")
    for leaf in ("event", "health"):
        for message in subscriber.decoded(leaf):
            jsonschema.validate(message, schema(leaf))
        documented = set(schema(leaf)["properties"]) - ONLY_SOMETIMES[leaf]
        assert documented == {key for message in subscriber.decoded(leaf) for key in message}
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate({**subscriber.events()[1], "offset": None}, schema("event"))
    with Subscriber(broker.port) as late:
        wait_for(lambda: len(late.messages) == 2, "the retained topics")
        assert {m.topic.rpartition("/")[2] for m in late.messages} == {"status", "health"}


def test_a_kill_publishes_the_will_and_the_next_run_ends_the_event(broker, subscriber, scene):
    arguments = ("--input", "-", "--broker", broker.url)
    with Device(*arguments) as device:
        device.feed(scene[:80_000])
        start = subscriber.wait_for("event", phase="start")
    wait_for(lambda: subscriber.under("status")[-1].payload == b"offline", "the will")
    with Device(*arguments):
        assert subscriber.wait_for("event", phase="end")["id"] == start["id"]


def test_events_wait_on_disk_for_a_broker_that_is_down(tmp_path, scene_wav, scene):
    broker = persistent_broker(tmp_path)
    with broker:
        subscriber = Subscriber(broker.port)
    result = earmark("run", "--input", scene_wav, "--broker", broker.url)
    assert_refused(result, 1, "Cannot reach the broker", "6 messages are kept")
    with subscriber, Device("--input", "-", "--broker", broker.url) as device:
        device.feed(scene)
        device.wait_for_log("Cannot reach")
        with broker:
            wait_for(lambda: len(subscriber.events()) == 12, "both runs' events")
    assert phases(subscriber.events()) == SCRIPT_PHASES * 2


def test_an_idle_device_writes_nothing(tmp_path, broker, subscriber, scene):
    config, state = tmp_path / "a.toml", tmp_path / "state"
    config.write_text("[broker]\nhealth_interval_s = 1\n[clips]\nenabled = true")

    def files():
        return {path: (path.stat().st_mtime_ns, path.stat().st_size) for path in state.rglob("*")}

    arguments = ("--config", config, "--input", "-", "--broker", broker.url, "--state-dir", state)
    with Device(*arguments) as device:
        device.feed(scene)
        subscriber.wait_for("event", label="alarm", phase="end")
        subscriber.wait_for("health", after=len(subscriber.under("health")) + 1, outbox_depth=0)
        before, reports = files(), len(subscriber.under("health"))
        while len(subscriber.under("health")) < reports + 3:
            device.feed(scene[:16_000])
            time.sleep(0.2)
        assert files() == before
        assert_refused(earmark("run", *arguments, input=""), 1, "Another Earmark")


def test_random_faults_lose_nothing(tmp_path):
    outcome = chaos.run_faults(tmp_path, count=8, seed=1)
    assert outcome.messages > 20
    assert outcome.seen_stored
    assert (outcome.stored_but_missing, outcome.out_of_order, outcome.unpaired) == (0, 0, 0)


def test_a_backlog_drains_in_order_beside_a_microphone(tmp_path):
    assert endurance.drain_backlog(tmp_path, 3_000).in_order


def test_a_brokers_small_receive_maximum_is_respected(tmp_path, scene_wav):
    ids = endurance.fill_outbox(tmp_path / "state", 50)
    with (
        Mosquitto(tmp_path, "allow_anonymous true\nmax_inflight_messages 2") as broker,
        Subscriber(broker.port) as subscriber,
    ):
        earmark(
            "run", "--input", scene_wav, "--broker", broker.url, "--state-dir", tmp_path / "state"
        )
        wait_for(lambda: len(subscriber.events()) == 56, "every message")
    assert [event["id"] for event in subscriber.events()[:50]] == ids


def test_memory_stays_flat(tmp_path):
    assert endurance.memory_growth_mb(tmp_path, hours=0.4, warm_up_share=0.4) < 5


def test_home_assistant_gets_working_sensors(tmp_path, broker, subscriber, scene):
    hostile = "{{ 7*7 }}'/#"
    copy_model(tmp_path, change=lambda card: card["classes"][2].update(label=hostile))
    config = tmp_path / "a.toml"
    config.write_text(
        f'models = ["./general.tflite"]\nclasses = ["{hostile}", "dog"]\ndevice_id = "hall é"\n'
        "[home_assistant]\nenabled = true\n[broker]\nhealth_interval_s = 1"
    )
    with Device("--config", config, "--input", "-", "--broker", broker.url) as device:
        device.feed(scene[:80_000])
        subscriber.wait_for("event", label=hostile)
        health = subscriber.wait_for("health", state="listening")
        # Only this message on the topic fires the event entity, and others come around it.
        news = wait_for(
            lambda: [x for x in subscriber.decoded("active") if "sound news" in x], "the sensors"
        )
        latest = {"active": news[0], "health": health}

    configs, states = subscriber.under("config"), {}
    assert sum(not message.payload for message in configs) == 18
    for entity in (json.loads(message.payload) for message in configs if message.payload):
        value = latest[entity["state_topic"].removeprefix("earmark/hall é/")]
        states[entity["name"]] = jinja2.Template(entity["value_template"]).render(value_json=value)
        assert entity["availability_topic"] == "earmark/hall é/status"
        assert entity["unique_id"].startswith(entity["device"]["identifiers"][0])
    assert json.loads(states.pop("Sound"))["event_type"] == hostile
    level = str(health["input_level_dbfs"])
    assert states == {hostile: "ON", "Dog": "OFF", "Input level": level, "Problem": "OFF"}
    assert all(m.topic.isascii() and m.topic.count("/") == 4 for m in configs)
