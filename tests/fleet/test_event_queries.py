"""The dashboard's total, chart, pages and download agree with the events that are stored."""

import csv
import io
import random
import time
from contextlib import closing

import pytest
from msgspec import UNSET

from earmark_host.fleet import database as database_module
from earmark_host.fleet import event_pages, retention
from earmark_host.fleet.database import Database
from earmark_host.fleet.schema import MIGRATIONS
from earmark_host.fleet.simulation import event_pair, health
from helpers import store

HOUR_S = 3_600
START_S = (int(time.time()) // HOUR_S - 13) * HOUR_S  # every event ended over 50 minutes ago


def some_events():
    """In ten hours. Some begin together, or on the hour, or cross hours, or have no end."""
    rng = random.Random(0)
    return [
        {
            "id": f"{number}/é",
            "device": rng.choice(["wood-1", "Wood-2", "van"]),
            "class": rng.choice(["dog", "owl"]),
            "input": rng.choice([None, "pond"]),
            "onset_s": START_S + 600 * rng.randrange(60),
            "length_s": rng.choice([None, 0, 7, 7, 600, 900, 8_000]),
        }
        for number in range(150)
    ]


def messages(events):
    for event in events:
        fields = {"id": event["id"], "input": event["input"] or UNSET}
        onset_s, length_s, name = event["onset_s"], event["length_s"], f"{event['device']}/event"
        # An end may move its onset, also into another hour.
        yield name, event_pair("", event["class"], onset_s - (length_s is not None), **fields)[0]
        if length_s is not None:
            yield name, event_pair("", event["class"], onset_s, length_s, **fields)[1]


def assert_agrees(ask, events):
    spans_s = [(0, 12 * HOUR_S), (1_500, 7 * HOUR_S + 1_203), (HOUR_S + 5, HOUR_S + 1_300)]
    for names in ({}, {"class": "dog"}, {"input": "pond"}, {"device": "van", "class": "owl"}):
        named = [event for event in events if names.items() <= event.items()]
        assert ask("events", **names)["total"] == len(named)
        for since_s, until_s in ((START_S + a, START_S + b) for a, b in spans_s):
            wanted = names | {"since": 1_000 * since_s, "until": 1_000 * until_s}
            chosen = [event for event in named if since_s <= event["onset_s"] < until_s]
            assert ask("events", **wanted)["total"] == len(chosen)
            edges_s, seconds = range(since_s // HOUR_S * HOUR_S, until_s, HOUR_S), {}
            for event in chosen:
                end_s = min(event["onset_s"] + (event["length_s"] or 0), until_s)
                own = seconds.setdefault(event["class"], [0] * len(edges_s))
                for bar, edge_s in enumerate(edges_s):
                    own[bar] += max(0, min(end_s, edge_s + HOUR_S) - max(event["onset_s"], edge_s))
            charted = ask("activity", **wanted)["seconds"]
            assert {k: v for k, v in charted.items() if any(v)} == {
                k: v for k, v in seconds.items() if any(v)
            }


def test_totals_and_charts_through_repeats_and_deletion(url, ask):
    events = some_events()
    shuffled = random.Random(1).sample(sent := list(messages(events)) * 2, len(sent))
    for at in range(0, len(shuffled), 100):
        store(url, *shuffled[at : at + 100])
    assert_agrees(ask, events)

    with closing(Database(url, writer=True)) as database:
        database.rows("UPDATE events SET received_ms = 5 WHERE device = 'wood-1'")
        keeper = retention.Retention(7)
        while keeper.is_due:
            keeper.step(database)
        assert_agrees(ask, [event for event in events if event["device"] != "wood-1"])
        retention.Retention(0.01).step(database)
        left = database.rows("SELECT COUNT(*), COALESCE(SUM(events), 0) FROM hourly_events")
        assert (left, ask("events")["total"]) == ([(0, 0)], 0)


@pytest.mark.parametrize("version", [3, 4])
def test_an_older_database_gives_the_same_before_and_after_its_migration(
    url, ask, version, monkeypatch
):
    events = some_events()
    with monkeypatch.context() as patch:
        patch.setattr(database_module, "MIGRATIONS", MIGRATIONS[:version])
        with closing(Database(url, writer=True)) as database, database.transaction():
            for event in events:
                onset_ms, length_s = 1_000 * event["onset_s"], event["length_s"]
                database.rows(
                    "INSERT INTO events VALUES (?, ?, ?, 1, ?, ?, 'general', 1, NULL, 1, ?, NULL)",
                    *(event["device"], event["id"], event["class"], onset_ms),
                    *(None if length_s is None else onset_ms + 1_000 * length_s, event["input"]),
                )
    assert_agrees(ask, events)
    Database(url, writer=True).close()
    assert_agrees(ask, events)


def test_pages_reach_every_event_once_and_lead_back(url, ask, monkeypatch):
    monkeypatch.setattr(event_pages, "PAGE_EVENTS", 20)
    events = some_events()
    store(url, *messages(events))
    for wanted, devices in (
        ({}, ("wood-1", "Wood-2", "van")),
        ({"find": " WOOD "}, ("wood-1", "Wood-2")),
    ):
        pages, places = [ask("events", **wanted)], [""]
        while pages[-1]["has_older"]:
            places.append(pages[-1]["events"][-1]["place"])
            pages.append(ask("events", **wanted, before=places[-1]))
        listed = [event["id"] for page in pages for event in page["events"]]
        assert sorted(listed) == sorted(x["id"] for x in events if x["device"] in devices)
        assert [page["newer"] for page in pages[1:]] == places[:-1]
    assert ask("events", find="%")["total"] == 0
    for odd in ("1/1/\0/'", "9" * 30 + "/1//", "x"):
        ask("events", before=odd, since="-1e99", until="1e99", find="\0")
        ask("activity", since="1e99", until="0", input=odd)
        assert ask("device", device=odd)["device"] is None


def test_the_download_has_every_filtered_event_and_no_formula(url, ask):
    events = some_events()
    formula = event_pair("", "=1+1", START_S, input="@a\r\n=b", id="-1")[1]
    store(url, *messages(events), ("=van/event", formula))
    text = ask("events.csv", find="van")
    rows = list(csv.DictReader(io.StringIO(text.removeprefix("\ufeff"))))
    assert text.startswith("\ufeff")
    assert len(rows) == 1 + sum(event["device"] == "van" for event in events)
    cells = [rows[0][name] for name in ("device", "id", "label", "input")]
    assert cells == ["'=van", "'-1", "'=1+1", "'@a  =b"]


def test_a_quiet_fleets_chart_is_empty_and_ends_now(url, ask):
    store(url, ("van/event", event_pair("", "dog", time.time() - 3 * 86_400)[1]))
    asked_ms, chart = 1_000 * time.time(), ask("activity")
    assert (chart["seconds"], chart["start_ms"] + 24_000 * HOUR_S > asked_ms) == ({}, True)


def test_only_a_recent_start_on_a_living_device_is_sounding(url, ask):
    starts = {"alive": 5, "dead": 5, "lost its end": 3 * 86_400}
    for name, ago_s in starts.items():
        start = event_pair("", "siren", time.time() - ago_s)[0]
        store(url, (f"{name}/health", health(name)), (f"{name}/event", start))
    store(url, ("dead/status", b"offline"))
    assert [x["device"] for x in ask("events")["events"] if x["sounding"]] == ["alive"]
