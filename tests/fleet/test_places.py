"""Places and directions, from a device's messages to the exports and the map's points."""

import csv
import itertools
import json
import math
import random
import time
from collections import Counter
from contextlib import closing

import pytest
from msgspec import UNSET

from earmark.errors import SettingError
from earmark.mqtt.connection import Incoming
from earmark_host.commands.fleet import fleet
from earmark_host.fleet import database as database_module
from earmark_host.fleet import event_map, event_pages, grid, queries, retention, tables
from earmark_host.fleet.dashboard import make_app
from earmark_host.fleet.database import Database
from earmark_host.fleet.ingest import Batch
from earmark_host.fleet.schema import MIGRATIONS
from earmark_host.fleet.simulation import event_pair
from earmark_host.fleet.tiles import parse_tiles
from helpers import invoke, store

FIELDS = ("latitude", "longitude", "bearing_deg", "side")
FIRST, LAST, NOTHING = (51.5, -0.1, 80, "right"), (0, 0, 0, "front"), (None,) * 4
START_S = int(time.time()) - 10_000


def message(key, phase, values, label="siren", onset_s=START_S, **more):
    fields = {name: x for name, x in zip(FIELDS, values, strict=True) if x is not None}
    return event_pair("", label, onset_s, id=str(key), **fields, **more)[phase]


def stored(url):
    with closing(Database(url)) as database:
        rows = queries.events(database, queries.Filter())
        return {row["id"]: tuple(row[name] for name in FIELDS) for row in rows}


def test_the_end_stands_and_the_start_fills_in_whatever_the_order(url, ask):
    cases = [
        (FIRST, LAST, LAST),
        (FIRST, NOTHING, FIRST),
        (LAST, NOTHING, LAST),
        (NOTHING, LAST, LAST),
        (NOTHING, NOTHING, NOTHING),
        (FIRST, (7, None, None, "left"), (51.5, -0.1, 80, "left")),
        ((7, None, 5, None), (None, 8, None, None), (None, 8, 5, None)),
        ((7, None, None, None), NOTHING, (7, None, None, None)),
    ]
    # The batch in which the start comes, and the end.
    orders, batches, expected = ((0, 1), (1, 0), (0, 0)), ([], []), {}
    for key, ((*sent, merged), order) in enumerate(itertools.product(cases, orders)):
        expected[str(key)] = merged
        for phase in (0, 1):
            batches[order[phase]].append(("van/event", message(key, phase, sent[phase])))
    for _ in ("once", "repeated"):
        for batch in batches:
            store(url, *batch)
        assert stored(url) == expected
        points = [(x["latitude"], x["events"]) for x in ask("map", zoom=3)["points"]]
        assert points == [(0, 9), (51.5, 6)]


def test_a_nonsensical_value_costs_only_its_field(url):
    texts = ["361", "-181", "1e999", "9" * 400, '"7"', '"\\u0000"', "true", "[1]", "{}", "null"]
    batch, expected = [], {}
    for key, (name, text) in enumerate(itertools.product(FIELDS, texts)):
        values = [x if each != name else "HERE" for each, x in zip(FIELDS, FIRST, strict=True)]
        batch.append(("van/event", message(key, 1, values).replace(b'"HERE"', text.encode())))
        expected[str(key)] = tuple(None if x == "HERE" else x for x in values)
    store(url, *batch, ("van/event", message("edge", 1, (-90, 180, 360, "back"))))
    assert stored(url) == expected | {"edge": (-90, 180, 0, "back")}
    told = Batch([Incoming("earmark/van/event", batch[0][1], 0, 1, False)])
    assert (told.faults, told.blemishes) == ([], ["'earmark/van/event': 'latitude'"])


def test_every_export_with_room_has_them(url, ask):
    sent = [(-33.9, -70.6, 270.5, "left"), LAST, NOTHING]
    store(url, *(("van/event", message(n, 1, x, "=a\u2028b")) for n, x in enumerate(sent)))
    cells = [["-33.9", "-70.6", "270.5", "left"], ["0.0", "0.0", "0.0", "front"], [""] * 4]

    def printed(name, *options):
        return invoke(fleet, "events", "--db", url, "--format", name, *options)

    for name, delimiter in {"tsv": "\t", "csv": ",", "excel": ",", "raven": "\t"}.items():
        header, *rows = csv.reader(printed(name).splitlines(), delimiter=delimiter)
        assert [row[-4:] for row in rows] == cells
        assert (header[-3].lower(), len(header)) == ("longitude", len(rows[0]))
    assert ask("events.csv") == printed("excel")
    for rows in (map(json.loads, printed("jsonl").splitlines()), ask("events")["events"][::-1]):
        assert [tuple(row[name] for name in FIELDS) for row in rows] == sent

    collection = json.loads(printed("geojson"))
    assert (collection["type"], ask("events.geojson")) == ("FeatureCollection", collection)
    assert [(x["type"], x["id"], x["geometry"]) for x in collection["features"]] == [
        ("Feature", "van/0", {"type": "Point", "coordinates": [-70.6, -33.9]}),
        ("Feature", "van/1", {"type": "Point", "coordinates": [0, 0]}),
        ("Feature", "van/2", None),
    ]
    assert collection["features"][0]["properties"]["label"] == "=a\u2028b"
    assert json.loads(printed("geojson", "--classes=dog"))["features"] == []
    endless = tables.geojson_lines(itertools.repeat(ask("events")["events"][0]))
    assert "van/2" in list(itertools.islice(endless, 2))[1]


@pytest.mark.parametrize("version", range(1, 6))
def test_every_earlier_schema_is_read_and_then_migrated(url, ask, version, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(database_module, "MIGRATIONS", MIGRATIONS[:version])
        with closing(Database(url, writer=True)) as database:
            database.rows(
                """INSERT INTO events (device, id, label, score, onset_ms, model, clock_synced,
                received_ms) VALUES ('van', 'begun', 'siren', 1, 5, 'general', 1, 5)"""
            )
    assert stored(url) == {"begun": NOTHING}
    assert (ask("classes")["has_places"], ask("extent")["extent"]) == (False, None)
    assert (ask("map")["points"], ask("events", area="0")["total"]) == ([], 0)
    assert ask("events.geojson", area="0")["features"] == []
    store(url, ("van/event", message("begun", 1, FIRST)))
    assert (stored(url), ask("classes")["has_places"]) == ({"begun": FIRST}, True)


def some_events():
    """They are in a town, astride the date line, at a pole, or nowhere. Some have no end."""
    rng = random.Random(0)
    for number in range(120):
        middle, spread = rng.choice([((52, 5), 0.01), ((52, 5), 0.0002), ((-17, 180), 0.3)])
        place = [round(math.remainder(rng.gauss(x, spread), 360), 6) for x in middle]
        yield {
            "id": str(number),
            "device": rng.choice(["van", "bus"]),
            "class": rng.choice(["siren", "horn"]),
            "input": rng.choice([UNSET, "roof"]),
            "place": {0: [90, -180], 1: [None, None]}.get(number, place),
            "phases": range(rng.choice([1, 2, 2])),
        }


def store_events(url, events):
    sent = [
        (
            f"{x['device']}/event",
            message(
                *(x["id"], phase, (*x["place"], None, None), x["class"], START_S + int(x["id"])),
                input=x["input"],
            ),
        )
        for x in events
        for phase in x["phases"]
    ]
    random.Random(1).shuffle(sent)
    for at in range(0, len(sent), 70):
        store(url, *sent[at : at + 70])


def assert_map_agrees(ask, events, wanted, view):
    """Every event in view is in one point, whose count, classes and list are right."""
    since_s, places = wanted.get("since", 0) / 1_000, {x["id"]: x["place"] for x in events}
    named = {name: value for name, value in wanted.items() if name != "since"}
    chosen = {
        x["id"]
        for x in events
        if named.items() <= x.items()
        and None not in x["place"]
        and START_S + int(x["id"]) >= since_s
    }
    listed = []
    for point in ask("map", **wanted, **view)["points"]:
        page = ask("events", **wanted, area=point["area"])
        assert page["total"] == len(page["events"]) == point["events"]
        assert dict(point["classes"]) == Counter(x["label"] for x in page["events"])
        latitudes = [x["latitude"] for x in page["events"]]
        assert min(latitudes) - 1e-6 <= point["latitude"] <= max(latitudes) + 1e-6
        listed += [x["id"] for x in page["events"]]
    box = grid.WORLD._asdict() | view
    in_view = {key for key in chosen if is_within(places[key], box)}
    assert in_view
    assert in_view <= set(listed) <= chosen
    assert len(listed) == len(set(listed))


def is_within(place, box):
    across = (place[1] - box["west"]) % 360 <= (box["east"] - box["west"]) % 360
    return box["south"] <= place[0] <= box["north"] and (across or box["east"] - box["west"] == 360)


def test_the_map_agrees_with_the_events_through_deletion(url, ask, monkeypatch):
    monkeypatch.setattr(event_pages, "PAGE_EVENTS", 200)
    store_events(url, events := list(some_events()))
    world, date_line = (
        {"zoom": 0},
        {"zoom": 6, "west": 179, "east": -179, "south": -19, "north": -15},
    )
    street = {"zoom": 16, "west": 4.999, "east": 5.001, "south": 51.9995, "north": 52.0005}
    for wanted, view in (
        ({}, world),
        ({"class": "horn", "input": "roof"}, date_line),
        ({"class": "horn"}, street),
        ({"device": "van"}, date_line),
        ({"since": 1_000 * (START_S + 60)}, world),
    ):
        assert_map_agrees(ask, events, wanted, view)
    with closing(Database(url, writer=True)) as database:
        database.rows("UPDATE events SET received_ms = 5 WHERE device = 'bus'")
        retention.Retention(7).step(database)
        assert_map_agrees(ask, [x for x in events if x["device"] == "van"], {}, world)
        retention.Retention(0.01).step(database)
        assert database.rows("SELECT * FROM place_sums") == []
    assert not ask("classes")["has_places"]


def test_a_points_events_can_be_paged_by_either_index(url, ask, monkeypatch):
    store_events(url, events := list(some_events()))
    town = [x["id"] for x in events[::-1] if x["place"][0] and 50 < x["place"][0] < 55]
    for most in (1_000, 1):
        monkeypatch.setattr(event_map, "MAX_READ", most)
        first = ask("events", area="12")
        second = ask("events", area="12", before=first["events"][-1]["place"])
        assert [x["id"] for x in first["events"] + second["events"]] == town[:80]
        features = ask("events.geojson", area="12")["features"]
        assert [x["properties"]["id"] for x in features] == town[::-1]


def test_too_many_events_to_read_are_cut_to_the_newest_and_it_says_so(url, ask, monkeypatch):
    monkeypatch.setattr(event_map, "MAX_READ", 9)
    store_events(url, some_events())
    for wanted, since_ms, count in (({}, None, 119), ({"since": 1}, 1_000 * (START_S + 110), 10)):
        answer = ask("map", **wanted)
        assert (answer["since_ms"], sum(x["events"] for x in answer["points"])) == (since_ms, count)


def test_the_extent_and_a_point_cross_the_date_line(url, ask):
    places = [(-17, 179.9), (-16.5, -179.8)]
    store(url, *(("van/event", message(n, 1, (*x, None, None))) for n, x in enumerate(places)))
    for wanted in ({}, {"device": "van"}):
        box = {"west": 179.9, "south": -17, "east": -179.8, "north": -16.5}
        assert ask("extent", **wanted)["extent"] == pytest.approx(box, abs=0.003)
    assert [point["events"] for point in ask("map", zoom=2)["points"]] == [2]
    assert ask("extent", device="bus")["extent"] is None
    ask("map", zoom="1e99", west="nan", south="1e9", north="-1e9")
    client = make_app(url, None, None).test_client()
    for area in ("4", "0;--", "0" * 25, "0," * 17):
        assert client.get("/api/events", query_string={"area": area}).status_code == 400


def test_a_cell_lies_in_its_squares_and_in_the_areas_over_it():
    rng = random.Random(0)
    # Column 3 and row 5 are 011 and 101 in binary.
    assert grid.areas_over(grid.Box(-20, -50, -20, -50), 3) == ["213"]
    for _ in range(200):
        place, level = (rng.uniform(-85, 85), rng.uniform(-180, 180)), rng.randrange(1, 25)
        cell = grid.cell_of(*place)
        box = grid.box_of(cell >> grid.shift(level), level)
        assert is_within(place, box._asdict())
        areas = grid.areas_over(box, grid.finest_level(box, 4))
        assert sum(first <= cell <= last for first, last in grid.ranges(areas * 2)) == 1


def test_only_named_tiles_enter_the_security_policy():
    def images(tiles):
        answer = make_app("unused", None, None, tiles).test_client().get("/parts/look.css")
        with answer:
            return answer.headers["Content-Security-Policy"].split("; ")[:2]

    tiles = parse_tiles(" https://Tiles.example:8443/a;b/{z}/{x}/{y}.png?key=1\n", "© Someone")
    assert images(parse_tiles("", None)) == ["default-src 'self'", "img-src 'self' data:"]
    assert images(tiles) == [
        "default-src 'self'",
        "img-src 'self' data: https://tiles.example:8443",
    ]


@pytest.mark.parametrize(
    ("template", "attribution"),
    [
        *((f"{x}/{{z}}/{{x}}/{{y}}", "©") for x in ("ftp://a", "https://{s}.a", "https://*", "")),
        *((f"https://{x}/{{z}}/{{x}}/{{y}}", "©") for x in ("me:secret@a", "a; script-src b")),
        ("https://a/{z}/{x}.png?key=secret", "©"),
        ("https://a/{z}/{x}/{y}{r}.png", "©"),
        ("https://a/{z}/{x}/{y}", " "),
        (None, "©"),
    ],
)
def test_bad_tiles_are_refused(template, attribution):
    with pytest.raises(SettingError, match="tiles") as refusal:
        parse_tiles(template, attribution)
    assert "secret" not in str(refusal.value)
