import csv
import json
import random
from contextlib import ExitStack, closing

import pytest

from earmark.errors import SettingError
from earmark.mqtt.connection import Incoming
from earmark_host.commands.fleet import fleet
from earmark_host.fleet import queries
from earmark_host.fleet.activity import event_count, hourly_activity
from earmark_host.fleet.collector import device_key
from earmark_host.fleet.database import Database
from earmark_host.fleet.schema import MIGRATIONS
from earmark_host.fleet.simulation import event_pair, health
from earmark_host.sharing import Share
from helpers import assert_refused, earmark, invoke, store
from rig.device import Program
from rig.swarm import Swarm
from rig.waiting import wait_for

NOON_S = 1_772_452_800  # 2026-03-02T12:00Z


def stored(url):
    with closing(Database(url)) as database:
        return list(queries.events(database, queries.Filter()))


def test_order_and_repeats_make_no_difference(url, monkeypatch):
    monkeypatch.setattr(queries, "_PAGE_ROWS", 7)
    messages = []
    for number in range(20):
        start = event_pair("a", "dog", NOON_S + 0.5, id=str(number), score=0.5)[0]
        messages += [start, event_pair("a", "dog", NOON_S, id=str(number))[1]] * 2
    random.Random(0).shuffle(messages)
    for at in range(0, len(messages), 9):
        store(url, *(("a/event", message) for message in messages[at : at + 9]))
    rows = stored(url)
    assert len(rows) == 20
    assert {(r["onset"][11:], r["offset"][11:], r["score"]) for r in rows} == {
        ("12:00:00.000Z", "12:00:02.000Z", 0.9)
    }


def test_the_topic_names_the_device_and_bad_messages_are_counted(url):
    start, end = event_pair("van-1", "dog", NOON_S, id="same")
    changes = [
        {"label": "a\0"},
        {"id": "x" * 999},
        {"onset": "noon"},
        {"onset": "2026-03-02T12:00"},
    ]
    changes += [{"offset": None}, {"offset": "1999-01-01T00:00Z"}, {"score": 7}, {"schema": 2}]
    bad = [
        b"",
        b"\xff",
        b"[" * 99_999,
        b" " * 300_000,
        *(json.dumps(json.loads(end) | c).encode() for c in changes),
    ]
    others = [("van-1/health", b"{}"), ("van-1/status", b"asleep"), ("/event", start)]
    store(
        url,
        ("van-1/event", start),
        *(("van-1/event", x) for x in bad),
        *others,
        ("van-2/event", end),
    )
    assert [(row["device"], bool(row["offset"])) for row in stored(url)] == [
        ("van-1", False),
        ("van-2", True),
    ]
    with closing(Database(url)) as database:
        assert queries.malformed_count(database) == len(bad) + len(others)


def test_queries_by_device_class_and_time(url):
    names = ("=A1", "x'); DROP TABLE events; --", "van")
    pairs = [
        (name, event_pair(name, label, NOON_S + 3_600 * n))
        for n, name in enumerate(names)
        for label in ("dog", "%")
    ]
    store(url, *((f"{name}/event", message) for name, pair in pairs for message in pair))
    store(
        url,
        ("van/health", health("van", state="silent", outbox_depth=101, clock_synced=False)),
        ("=A1/status", b"offline"),
    )

    def ask(command, *options):
        return [
            json.loads(line)
            for line in invoke(fleet, command, "--db", url, "--format=jsonl", *options).splitlines()
        ]

    assert len(ask("events")) == 6
    assert [e["label"] for e in ask("events", "--device", names[1], "--classes=%")] == ["%"]
    assert {
        e["device"] for e in ask("events", "--since=2026-03-02T13:00Z", "--until=2026-03-02T14:00Z")
    } == {names[1]}
    assert [d["states"] for d in ask("devices")] == [
        ["deaf", "backlog", "clock not set", "online"],
        ["offline"],
        ["online"],
    ]
    assert [d["device"] for d in ask("devices", "--since=2026-03-02T14:00Z")] == ["van"]
    assert (
        next(csv.DictReader(invoke(fleet, "events", "--db", url, "--format=csv").splitlines()))[
            "device"
        ]
        == "'=A1"
    )
    assert invoke(fleet, "events", "--db", url, "--format=audacity", "--classes=dog").endswith(
        "7202.000000\tdog\n"
    )
    with closing(Database(url)) as database:
        until_ms = 1_000 * (NOON_S + 3 * 3_600)
        assert hourly_activity(database, queries.Filter(until_ms=until_ms), 4)["seconds"] == {
            "%": [0, 2, 2, 2],
            "dog": [0, 2, 2, 2],
        }
        wanted = queries.Filter(["van"], ["dog"], until_ms=until_ms)
        assert hourly_activity(database, wanted, 2)["seconds"] == {"dog": [0, 2]}


def test_a_long_event_is_active_in_every_hour_that_it_crosses(url):
    hour_s = 3_600 * 490_000
    spans = [("bird", -7_000, 7_100), ("bird", 3_000, 4_800), ("dog", 10, 5), ("dog", 7_199, 2)]
    store(url, *(("van/event", event_pair("", x, hour_s + at, n)[1]) for x, at, n in spans))
    store(url, ("van/event", event_pair("", "dog", hour_s + 8_000)[0]))
    with closing(Database(url)) as database:
        for names in ([], ["van"]):
            wanted = queries.Filter(names, until_ms=1_000 * (hour_s + 3 * 3_600))
            seconds = hourly_activity(database, wanted, 3)["seconds"]
            assert seconds == {"bird": [700, 3_600, 600], "dog": [5, 1, 1]}


def test_a_later_version_migrates_and_an_earlier_one_refuses(url):
    store(url, ("a/event", event_pair("a", "dog", NOON_S)[1]))
    before = stored(url)
    MIGRATIONS.append(("ALTER TABLE events ADD COLUMN note TEXT",))
    try:
        assert stored(url) == before
        Database(url, writer=True).close()
        assert stored(url) == before
    finally:
        MIGRATIONS.pop()
    with pytest.raises(SettingError, match="Upgrade"):
        Database(url, writer=True)


def test_collectors_share_the_work_through_a_kill_and_a_database_outage(url, broker, request):
    command = ("fleet", "collect", "--broker", broker.url, "--db", url, "--share=a")
    postgres = request.getfixturevalue("postgres") if "postgres" in url[:8] else None
    with ExitStack() as stack:
        first, second = (stack.enter_context(Program(*command, f"--name={x}")) for x in "ab")
        for each in (first, second):
            each.wait_for_log("has 2 members")
        swarm = stack.enter_context(Swarm(broker.port, 20))
        if postgres:
            postgres.stop()
        swarm.run(1_000, 1, lambda at_s: at_s > 0.5 and second.process.kill())
        if postgres:
            first.wait_for_log("The broker keeps the messages")
            postgres.start()
        second.kill()
        assert earmark(*command, "--name=b", "--retire").returncode == 0
        wait_for(lambda: sum(bool(row["offset"]) for row in stored(url)) == 500, "every event")
        assert first.stop() == 0
    assert sorted((row["device"], row["id"]) for row in stored(url)) == sorted(swarm.events)
    with closing(Database(url)) as database:
        assert event_count(database, queries.Filter()) == 500
    # Its part of the events, which goes by device, and every device's status and health.
    share = Share("collector", "a", "earmark-collector-a", device_key)
    share.claim(None, Incoming("earmark-share/collector/earmark-collector-b", b"a", 0, 1, False))
    own = sum(
        not share.claim(None, Incoming(f"earmark/{device}/event", b"", 0, 1, False))
        for device, _ in swarm.events
    )
    assert 0 < own < 500
    assert int(first.log.splitlines()[-1].split()[0]) == 2 * own + 40


def test_a_real_device_is_collected(tmp_path, broker, scene_wav):
    url = f"sqlite:///{tmp_path}/fleet.db"
    assert_refused(earmark("fleet", "events", "--db", url), 1, "no database")
    with Program("fleet", "collect", "--broker", broker.url, "--db", url) as collector:
        collector.wait_for_log("Subscribed")
        earmark("run", "--input", scene_wav, "--broker", broker.url, "--device-id=van")
        wait_for(lambda: "van\toffline" in invoke(fleet, "devices", "--db", url), "its last status")
        collector.stop()
    assert [row["label"] for row in stored(url)] == ["siren", "horn", "alarm"]
    assert "0 of them malformed" in collector.log


def test_a_password_is_never_shown(postgres):
    result = earmark("fleet", "events", "--db", postgres.new_database().replace("@", ":s3cret%zz@"))
    assert_refused(result, 1, "failed")
    assert "s3cret" not in result.stderr
