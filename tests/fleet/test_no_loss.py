"""The ways in which an event could be lost between the broker and the database."""

import json
import sqlite3
from collections import deque
from contextlib import ExitStack, closing
from types import SimpleNamespace

import pytest

from earmark.demo.broker import HOST
from earmark.mqtt.broker import Broker
from earmark.mqtt.connection import Connection, Connector, Incoming, Subscriptions
from earmark.support.stop import Stop
from earmark_host.consumer import consume
from earmark_host.fleet import queries
from earmark_host.fleet.collector import Collector, fleet_subscriptions
from earmark_host.fleet.database import Database
from earmark_host.fleet.simulation import event_pair, health
from helpers import earmark
from rig import raw_mqtt, secure
from rig.device import Device, Program
from rig.mosquitto import Mosquitto, Proxy, Subscriber, persistent_broker
from rig.raw_mqtt import RawPublisher, text
from rig.waiting import wait_for

NOON_S = 1_772_452_800


@pytest.fixture
def db(tmp_path):
    return f"sqlite:///{tmp_path}/fleet.db"


def ended(url):
    with closing(Database(url)) as database:
        return {key for (key,) in database.rows("SELECT id FROM events WHERE offset_ms > 0")}


def wait_for_events(url, ids):
    wait_for(lambda: ended(url) >= set(ids), "every event")


def send(port, prefix, count=12):
    """From as many devices, none of which asks for receipts."""
    ids = [f"{prefix}{number}" for number in range(count)]
    with RawPublisher(port) as publisher:
        for key in ids:
            for payload in event_pair(key, "dog", NOON_S, id=key):
                publisher.publish(f"earmark/{key}/event", payload)
    return ids


def collect(stack, *options):
    collector = stack.enter_context(Program("fleet", "collect", *options))
    collector.wait_for_log("Subscribed")
    return collector


def handled(collector):
    assert collector.stop() == 0
    return int(collector.log.splitlines()[-1].split()[0])


@pytest.mark.parametrize("members", [[()], [(), ()], [("--share=a",)] * 2], ids=str)
def test_a_broker_restart_while_the_collectors_are_away(tmp_path, db, members):
    with persistent_broker(tmp_path) as broker, ExitStack() as stack:
        options = ("--broker", broker.url, "--db", db)
        for collector in [collect(stack, *options, *more) for more in members]:
            collector.kill()
        ids = send(broker.port, "before")
        broker.stop()
        broker.start()
        ids += send(broker.port, "after")
        for more in members:
            collect(stack, *options, *more)
        wait_for_events(db, ids)


def test_the_shipped_broker_keeps_a_collectors_queue_over_a_restart(tmp_path, db, scene_wav):
    with secure.shipped_broker(tmp_path, websockets=True) as broker, ExitStack() as stack:
        url = f"wss://{HOST}:{broker.websocket_port}"
        options = ("--config", secure.login_config(tmp_path, url, "collector-1"), "--db", db)
        collect(stack, *options).stop()
        broker.stop()
        broker.start()
        config = secure.login_config(tmp_path, url, "van-1", "receipts = false")
        assert earmark("run", "--config", config, "--input", scene_wav).returncode == 0
        collector = collect(stack, *options)
        wait_for(lambda: len(ended(db)) == 3, "the scene's events")
        assert "refuse" not in collector.log


@pytest.mark.parametrize("flags", [(), ("--share=north",), ("--retire",)], ids=str)
def test_a_session_of_the_first_release_carries_on(tmp_path, broker, db, flags):
    with closing(Database(db, writer=True)) as database:
        share = "north" if "--share=north" in flags else database.fleet_id
    topics = (f"$share/{share}/earmark/+/event", f"$share/{share}/earmark/+/result")
    released = Connector(
        Broker(HOST, broker.port),
        "earmark-collector-a",
        None,
        lambda: None,
        Subscriptions(topics, True),
    )
    with closing(released.connect()) as connection:
        assert connection.subscribed.wait(30)
    ids, options = send(broker.port, "kept"), ("--broker", broker.url, "--db", db, "--name=a")
    with ExitStack() as stack:
        if "--retire" in flags:
            assert earmark("fleet", "collect", *options, *flags).returncode == 0
        else:
            collect(stack, *options, *flags)
        wait_for_events(db, ids)
        if "--retire" not in flags:
            wait_for_events(db, send(broker.port, "new"))


def test_a_share_divides_by_device_and_takes_over_from_one_that_leaves(broker, db):
    with ExitStack() as stack:
        options = ("--broker", broker.url, "--db", db, "--share=a")
        members = [collect(stack, *options, f"--name={name}") for name in "ab"]
        for each in members:
            each.wait_for_log("has 2 members")
        wait_for_events(db, send(broker.port, "both", 40))
        second = handled(members[1])
        wait_for_events(db, send(broker.port, "alone", 40))
        assert 20 <= second <= 60
        assert handled(members[0]) == 160 - second


def test_a_collector_that_retires_leaves_no_stale_status(broker, db):
    options = ("--broker", broker.url, "--db", db)
    with ExitStack() as stack, RawPublisher(broker.port) as publisher:
        collect(stack, *options).stop()
        publisher.publish("earmark/a/status", b"offline", retain=True)
        # Nothing of QoS 0 is kept for a collector that is away.
        with Subscriber(broker.port, "earmark/a/status") as other:
            other.client.publish("earmark/a/status", b"online", retain=True)
            wait_for(lambda: len(other.messages) == 2, "the newer status")
    assert earmark("fleet", "collect", *options, "--retire").returncode == 0
    with closing(Database(db)) as database:
        assert database.rows("SELECT status FROM devices") == [("online",)]


def test_a_collector_that_retires_waits_for_a_slow_link(broker, db):
    with ExitStack() as stack, Proxy(broker.port) as link:
        options = ("--broker", link.url, "--db", db)
        collect(stack, *options).stop()
        link.bytes_per_s = 2_000
        # Retained, it comes behind the answer to the subscription. It takes four seconds.
        end = event_pair("a", "dog", NOON_S, id="slow")[1] + b" " * 8_000
        with Subscriber(broker.port, "earmark/a/event") as other:
            other.client.publish("earmark/a/event", end, retain=True)
            wait_for(lambda: other.messages, "the broker")
        assert earmark("fleet", "collect", *options, "--retire").returncode == 0
    assert ended(db) == {"slow"}


def test_a_device_in_a_shared_subscription_takes_nothing_away(tmp_path, db):
    with secure.shipped_broker(tmp_path) as broker, ExitStack() as stack:
        config = secure.login_config(tmp_path, broker.url, "collector-1")
        collect(stack, "--config", config, "--db", db, "--share=a")
        with secure.log_in(tmp_path, broker.url, "van-2", "$share/a/earmark/+/event"):
            pass
        with secure.log_in(tmp_path, broker.url, "van-1") as connection:
            for key in map(str, range(20)):
                connection.publish("earmark/van-1/event", event_pair("", "a", NOON_S, id=key)[1])
            wait_for_events(db, map(str, range(20)))


def test_no_message_stops_the_collector(broker, url):
    with closing(Database(url, writer=True)) as database:
        database.rows(
            "CREATE TRIGGER no_cats BEFORE INSERT ON events WHEN new.label = 'cat' "
            "BEGIN SELECT RAISE(ABORT, 'no cats'); END"
            if url.startswith("sqlite")
            else "ALTER TABLE events ADD CHECK (label <> 'cat')"
        )
    end = event_pair("a", "dog", NOON_S, id="odd")[1]
    bad = [
        ("a/event", event_pair("a", "cat", NOON_S)[1]),
        ("a/event", end.replace(b"dog", rb"\ud800")),
        ("a/event", end.replace(b"dog", b"\xff")),
        ("a/event", end.replace(b"0.9", b"1e999")),
        ("a/event", end + b" " * 3_000_000),
        ("\ufeff/event", end),
        ("é" * 30_000 + "/event", end),
        ("a/change/", b"{}"),
        ("a/result", b"[" * 99_999),
        ("a/unconfirmed", rb'{"request": "1", "events": {"\u0000": "end"}}'),
    ]
    good = [
        ("a/event", end.replace(b"odd", b"tiny").replace(b"0.9", b"5e-324")),
        ("a/event", end.replace(b"odd", "".join(map(chr, range(0x20000, 0x20190))).encode())),
        ("a/health", health("a", outbox_depth=2**63, problems=["\0"])),
        ("a/unconfirmed", b'{"request": "1", "events": {}}'),
    ]
    with ExitStack() as stack:
        options = ("--broker", broker.url, "--db", url)
        collect(stack, *options).stop()  # so that they all come in one batch
        with RawPublisher(broker.port) as publisher:
            publisher.publish("earmark/a/event", end, raw_mqtt.CONTENT_TYPE + text("\ufeff"))
            for name, payload in bad + good:
                publisher.publish(f"earmark/{name}", payload)
        ids = send(broker.port, "after")
        collector = collect(stack, *options)
        wait_for_events(url, [*ids, "odd", "tiny"])
        assert collector.stop() == 0
    with closing(Database(url)) as database:
        assert queries.malformed_count(database) == len(bad)
    assert len(ended(url)) == len(ids) + 3


def test_a_label_that_the_databases_encoding_lacks_is_skipped(broker, postgres):
    with closing(Database(url := postgres.new_database(), writer=True)) as database:
        database.rows("CREATE DATABASE latin ENCODING 'LATIN1' TEMPLATE template0")
    url = f"{url.rpartition('/')[0]}/latin"
    with ExitStack() as stack, RawPublisher(broker.port) as publisher:
        collector = collect(stack, "--broker", broker.url, "--db", url)
        publisher.publish("earmark/a/event", event_pair("a", "犬", NOON_S)[1])
        wait_for_events(url, send(broker.port, "after"))
        collector.wait_for_log("Malformed (1 so far)")


def test_a_schema_that_refuses_every_row_is_waited_out(tmp_path, broker, db):
    with ExitStack() as stack:
        collector = collect(stack, "--broker", broker.url, "--db", db)
        with closing(sqlite3.connect(tmp_path / "fleet.db", isolation_level=None)) as database:
            database.executescript(
                "CREATE TABLE audit (who NOT NULL); CREATE TRIGGER audit AFTER INSERT ON events "
                "BEGIN INSERT INTO audit VALUES (NULL); END"
            )
            ids = send(broker.port, "a")
            collector.wait_for_log("The broker keeps the messages")
            database.execute("DROP TRIGGER audit")
        wait_for_events(db, ids)


def test_a_broker_that_keeps_no_sessions_is_named(broker, db):
    with ExitStack() as stack:
        collector = collect(stack, "--broker", broker.url, "--db", db)
        assert "forgotten" not in collector.log
        broker.stop()
        broker.start()
        collector.wait_for_log("has forgotten this subscriber")


def test_events_that_a_crash_of_the_broker_loses_are_sent_again(tmp_path, db, scene):
    with Mosquitto(tmp_path) as broker, ExitStack() as stack:
        options = ("--broker", broker.url, "--db", db)
        collect(stack, *options).stop()
        with Subscriber(broker.port) as subscriber:
            device = stack.enter_context(Device("--input", "-", "--broker", broker.url))
            device.feed(scene)
            subscriber.wait_for("event", label="alarm", phase="end")
            assert device.finish() == 0  # it does not wait for the collector
        broker.kill()
        broker.start()
        collect(stack, *options)
        watcher = stack.enter_context(Subscriber(broker.port))
        device = stack.enter_context(Device("--input", "-", "--broker", broker.url))
        wait_for_events(db, [event["id"] for event in subscriber.events()])
        watcher.wait_for("receipt", missing=[])
        assert watcher.decoded("event") == subscriber.events()[1::2]
        assert json.loads(watcher.under("unconfirmed")[0].payload)["schema"] == 1


def test_a_short_session_is_named(broker, caplog, monkeypatch):
    def grant_an_hour(connection, *arguments):
        on_connect(connection, *arguments)
        connection.session_expiry_s = 3_600

    on_connect, stop = Connection._on_connect, Stop()
    monkeypatch.setattr(Connection, "_on_connect", grant_an_hour)
    consume(
        *(Broker(HOST, broker.port), "a", fleet_subscriptions(), print, stop),
        on_ready=lambda: setattr(stop, "requested", True),
    )
    assert "keeps messages for only 3600 s" in caplog.text


def test_a_database_file_that_has_gone_is_not_made_anew(tmp_path, db):
    stop, path = Stop(), tmp_path / "fleet.db"
    stop.requested = True
    collector = Collector(db, stop)
    collector.close()  # as after a failure of its disk
    path.unlink()
    message = Incoming("earmark/a/event", event_pair("a", "dog", NOON_S)[1], 1, 1, False)
    collector.take(SimpleNamespace(inbox=deque([message])))
    assert (collector.handled, path.exists()) == (0, False)
