"""What `earmark fleet devices` says of devices that are dead, or that drop things."""

import csv
import json
import time

from earmark.messages.common import timestamp
from earmark.messages.settings import EffectiveSettings
from earmark_host.commands.fleet import fleet
from earmark_host.fleet.simulation import event_pair, health
from helpers import invoke, store
from rig.device import Device, Program
from rig.mosquitto import persistent_broker
from rig.waiting import wait_for


def devices(url, *flags):
    table = invoke(fleet, "devices", "--db", url, *flags).splitlines()
    return {row["device"]: row for row in csv.DictReader(table, delimiter="\t")}


def is_online(url, name):
    return name in devices(url, "--state=online")


def test_a_device_that_dies_while_the_broker_is_down_goes_offline(tmp_path):
    url, broker = f"sqlite:///{tmp_path}/fleet.db", persistent_broker(tmp_path)
    (tmp_path / "a.toml").write_text("device_id = 'van'\nbroker.health_interval_s = 1")
    flags = ("--config", tmp_path / "a.toml", "--broker", broker.url, "--input=-")
    with broker, Program("fleet", "collect", "--db", url, "--broker", broker.url) as collector:
        collector.wait_for_log("Subscribed")
        with Device(*flags):
            wait_for(lambda: is_online(url, "van"), "the device")
            broker.kill()
        died = timestamp(time.time())
        broker.start()
        wait_for(lambda: devices(url, "--state=offline"), "three missed reports", 60)
        row = devices(url, "--state=offline")["van"]
        assert (row["states"], row["last_seen"] < died) == ("offline", True)
        with Device(*flags):
            wait_for(lambda: is_online(url, "van"), "its return")


def test_no_device_is_called_offline_because_the_collector_is_down(
    url, broker, monkeypatch, caplog
):
    store(url, ("van/health", health("van")), ("gone/status", b"offline"))
    now_s = time.time

    def states_in_an_hour():
        with monkeypatch.context() as patch:
            patch.setattr(time, "time", lambda: now_s() + 3_600)
            return {name: row["states"] for name, row in devices(url).items()}

    with Program("fleet", "collect", "--db", url, "--broker", broker.url):
        wait_for(lambda: states_in_an_hour()["van"] == "unknown", "the collector", 60)
    assert states_in_an_hour() == {"gone": "offline", "van": "unknown"}
    assert "No collector has listened since" in caplog.text


def test_each_device_is_given_three_of_its_own_intervals(url, monkeypatch):
    slow = health("slow", settings=EffectiveSettings(health_interval_s=600))
    store(url, ("usual/health", health("usual")), ("slow/health", slow))
    store(url, ("usual/status", b"online"), ("events/event", event_pair("events", "dog", 1e9)[1]))
    now_s, online = time.time(), {}
    for later_s in (70, 100, 1_700, 1_900):
        monkeypatch.setattr(time, "time", lambda later_s=later_s: now_s + later_s)
        online[later_s] = set(devices(url, "--state=online"))
    assert online == {70: {"usual", "slow", "events"}, 100: {"slow"}, 1_700: {"slow"}, 1_900: set()}


def test_a_new_collector_tells_the_dead_by_their_retained_reports(url, broker, subscriber):
    last = timestamp(time.time() - 30 * 86_400)
    for name, report in {"dead": health("dead", time=last), "alive": health("alive")}.items():
        for leaf, payload in {"health": report, "status": b"online"}.items():
            subscriber.client.publish(f"earmark/{name}/{leaf}", payload, 1, True).wait_for_publish()
    with Program("fleet", "collect", "--db", url, "--broker", broker.url) as collector:
        collector.wait_for_log("Subscribed")
        wait_for(lambda: sum(bool(x["model"]) for x in devices(url).values()) == 2, "the reports")
    rows = devices(url)
    assert (rows["dead"]["states"], rows["dead"]["last_seen"]) == ("offline", last)
    assert rows["alive"]["states"] == "online"


def test_every_problem_and_every_count_of_dropped_things_is_shown(url):
    fields = json.loads(health("a"))
    names = [x for x in fields if x.endswith(("_lost", "_withheld", "_expired"))]
    counts = {name: 11 + n for n, name in enumerate([*names, "overruns", "lost_audio_s"])}
    problems = [f"Problem {number}." for number in range(20)]
    store(url, ("a/health", health("a")), ("b/health", health("b", problems=problems, **counts)))
    rows = devices(url)
    assert [(name, row["states"]) for name, row in rows.items()] == [
        ("b", "problem, online"),
        ("a", "online"),
    ]
    assert {name: float(rows["b"][name]) for name in counts} == counts
    assert rows["b"]["problems"] == " ".join(problems)
    assert list(devices(url, "--state=problem")) == ["b"]


def test_a_dead_device_was_last_seen_when_it_wrote_and_not_when_the_collector_came_back(url):
    died = timestamp(time.time() - 7_200)
    queued = [("event", event_pair("", "dog", time.time() - 7_300)[1]), ("status", b"offline")]
    store(url, ("van/health", health("van", time=died)), *((f"van/{x}", y) for x, y in queued))
    assert devices(url)["van"]["last_seen"] == died
