"""A clip is sent again until a host has it, and its result until the database has that."""

import json
from contextlib import ExitStack

import pytest

from earmark.demo.sounds import make_scene
from earmark.events import Event
from helpers import earmark, owed_clips
from rig import secure
from rig.device import Device, Program
from rig.mosquitto import Subscriber
from rig.waiting import wait_for

SIREN = make_scene([Event("siren", 3, 8)], 14)
SENDING = """health_interval_s = 1
[clips]
enabled = true
privacy = false
send = ["siren"]
pre_roll_s = 0
max_length_s = 2
"""


@pytest.fixture
def stack():
    with ExitStack() as opened:
        yield opened


def start(stack, *command):
    program = stack.enter_context(Program(*command))
    program.wait_for_log("Subscribed", timeout_s=300)
    return program


def start_device(stack, config, sirens=0):
    device = stack.enter_context(
        Device(
            "--config", config, "--classes=siren", "--input=-", "--state-dir", config.parent / "s"
        )
    )
    device.feed(SIREN[:1_600])
    device.wait_for_log("Connected")
    for _ in range(sirens):
        device.feed(SIREN)
    return device


def open_config(folder, broker):
    (folder / "van.toml").write_text(
        f'device_id = "van"\n[broker]\nurl = "{broker.url}"\n{SENDING}'
    )
    return folder / "van.toml"


def listed(db, table):
    lines = earmark("fleet", table, "--db", db, "--format=jsonl").stdout.splitlines()
    return list(map(json.loads, lines))


def test_clips_and_results_outlive_crashes_of_the_shipped_broker(tmp_path, stack):
    broker, db = stack.enter_context(secure.shipped_broker(tmp_path)), f"sqlite:///{tmp_path}/f.db"
    van = secure.login_config(tmp_path, broker.url, "van-1", SENDING)
    login = ("reader", secure.password_of("reader"))

    def crash():
        broker.kill()
        broker.start()

    def watch():
        return Subscriber(broker.port, "earmark/#", login, tmp_path / "ca.crt")

    with watch() as reader:
        device = start_device(stack, van, sirens=2)
        wait_for(lambda: len(reader.under("clip")) == 2, "the clips")
        reader.wait_for("health", clips_waiting=2)
    device.kill()
    crash()

    with watch() as reader:
        start_device(stack, van)
        host = secure.login_config(tmp_path, broker.url, "host-1")
        # With no room for stems, the host has only its memory of the results.
        start(stack, "serve", "--config", host, "-o", tmp_path / "stems", "--max-total-mb=0.001")
        wait_for(lambda: len(reader.under("result")) == 2, "the results", 180)
        reader.wait_for("health", after=len(reader.under("health")), clips_waiting=0)
        assert len(reader.under("clip")) == 2
    crash()

    collector = secure.login_config(tmp_path, broker.url, "collector-1")
    start(stack, "fleet", "collect", "--config", collector, "--db", db)
    wait_for(
        lambda: not owed_clips(tmp_path / "s", "waiting", "sent", "processed"), "every receipt", 180
    )
    assert [bool(row["timeline"]) for row in listed(db, "events")] == [True, True]
    assert listed(db, "devices")[0]["health"]["clips_lost"] == 0


def answer(subscriber, seen, stored=False):
    """As a host would, to the first request that is not yet in `seen`."""

    def new_request():
        requests = (
            json.loads(m.payload) for m in subscriber.under("clip/unconfirmed") if m.payload
        )
        return next((each for each in requests if each["request"] not in seen), None)

    request = wait_for(new_request, "a request")
    seen.add(request["request"])
    lists = {"stored": [], "missing": []} | {"stored" if stored else "missing": request["clips"]}
    message = {"schema": 1, "clip_parts": True, "receipt": {"request": request["request"], **lists}}
    subscriber.client.publish("earmark-fleet/device/van/host", json.dumps(message), qos=1)
    return request


def test_a_clip_that_the_host_never_takes_is_given_up_and_counted(
    tmp_path, broker, subscriber, stack
):
    start_device(stack, open_config(tmp_path, broker), sirens=1)
    seen = set()
    for _ in range(11):
        answer(subscriber, seen)
    health = subscriber.wait_for("health", clips_lost=1, clips_waiting=0, healthy=False)
    assert "Clips were dropped" in str(health["problems"])
    assert len(subscriber.under("clip")) == 11


def test_a_clip_that_is_gone_when_it_is_wanted_again_is_counted(
    tmp_path, broker, subscriber, stack
):
    start_device(stack, open_config(tmp_path, broker), sirens=1)
    wait_for(lambda: subscriber.under("clip"), "the clip")
    next(tmp_path.glob("s/clips/*.flac")).unlink()
    for payload in (b"\xff", b"[" * 9_999, b'{"clip_parts": true, "receipt": 1}'):
        subscriber.client.publish("earmark-fleet/device/van/host", payload, qos=1)
    answer(subscriber, set())
    subscriber.wait_for("health", clips_lost=1, clips_waiting=0, healthy=False)


def test_a_program_that_gives_no_receipts_gets_the_clips_of_lost_events_again(
    tmp_path, broker, stack
):
    collect = ("fleet", "collect", "--broker", broker.url, "--db", f"sqlite:///{tmp_path}/f.db")
    start(stack, *collect).stop()
    with Subscriber(broker.port) as before:
        start_device(stack, open_config(tmp_path, broker), sirens=1)
        before.wait_for("clip/unconfirmed")
    broker.kill()
    broker.start()
    with Subscriber(broker.port) as after:
        start(stack, *collect)
        wait_for(lambda: after.under("clip"), "the clip", 90)
    assert after.under("clip")[0].payload == before.under("clip")[0].payload
