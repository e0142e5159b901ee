"""The dashboard with 3,000 devices and ten million events: its views, and each kind of request."""

import json
import random
import time
import urllib.request
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from itertools import pairwise
from pathlib import Path
from statistics import median
from threading import Event, Thread
from typing import Any
from unittest import mock
from urllib.parse import urlencode

import click
from playwright.sync_api import sync_playwright

from bench.report import Target, print_figures
from earmark.mqtt.connection import Incoming
from earmark_host.fleet import grid, heartbeat, place_sums, simulation
from earmark_host.fleet.database import Database
from earmark_host.fleet.health_history import KEPT_HOURS
from earmark_host.fleet.ingest import Batch
from earmark_host.fleet.schema import HOUR_MS, HOURLY_VERSION, MIGRATIONS, PLACES_VERSION
from rig.browser import first_view_s, launch_chromium
from rig.device import Program
from rig.postgres import Postgres

DEVICES, EVENTS_AN_HOUR = 3_000, 90_000  # 30 from each device
_FIRST_VIEW = ("#devices li", "#events li", "#legend span", ".point")
_DEVICE_VIEW = ("#week .stack", "#events li", "#legend span", ".point")
_CLASSES = 20
_SPOTS, _TOWN = 200_003, (52.0, 5.0)
_DAY_MS = 24 * HOUR_MS
_QUICK = Target(high=1)
_UNUSUAL: list[dict[str, Any]] = [
    {"problems": ["The disk that holds /var/lib/earmark is full. Free some of it."]},
    {"outbox_lost": 5_000},
    {"outbox_depth": 900},
    {"state": "silent"},
]


def _numbers(count: int) -> str:
    return f"""WITH RECURSIVE numbers (n) AS (
        SELECT CAST(0 AS BIGINT) UNION ALL SELECT n + 1 FROM numbers WHERE n + 1 < {count})"""


def _rest(number: str, divisor: int) -> str:
    """The remainder. PostgreSQL's driver would take a percent sign for a value."""
    return f"(({number}) - ({number}) / {divisor} * {divisor})"


def _add_spots(database: Database) -> None:
    """Places at which events can be. Half are in one town, and the rest in nine others."""
    rng = random.Random(0)
    towns = [_TOWN] * 9 + [(rng.uniform(45, 55), rng.uniform(0, 15)) for _ in range(9)]
    places = ([rng.gauss(x, 0.04) for x in rng.choice(towns)] for _ in range(_SPOTS))
    database.rows(
        "CREATE TABLE spots (spot INTEGER PRIMARY KEY, north FLOAT, east FLOAT, number BIGINT)"
    )
    rows = [(spot, *place, grid.cell_of(*place)) for spot, place in enumerate(places)]
    database.insert("INSERT INTO spots VALUES ...", rows)


def _add_place_sums(database: Database) -> None:
    """Each level is added up from the one below it, and the last from the events."""
    unit, last = place_sums.UNITS_PER_DEGREE, place_sums.LEVELS[-1]
    database.rows(
        f"""INSERT INTO place_sums SELECT {last}, cell >> {grid.shift(last)}, label,
        COALESCE(input, ''), COUNT(*), SUM(CAST(ROUND({unit} * latitude) AS BIGINT)),
        SUM(CAST(ROUND({unit} * longitude) AS BIGINT)) FROM events
        WHERE offset_ms IS NOT NULL GROUP BY 2, 3, 4"""
    )
    for below, level in pairwise(reversed(place_sums.LEVELS)):
        database.rows(
            f"""INSERT INTO place_sums SELECT {level}, square >> {2 * (below - level)}, label,
            input, SUM(events), SUM(latitudes), SUM(longitudes) FROM place_sums
            WHERE level = {below} GROUP BY 2, 3, 4"""
        )


def _add_events(database: Database, count: int, step_ms: int) -> None:
    """Up to now, into a database from before the hourly sums, whose migration then adds them up.

    Half are of one class, and a third name an input. One in 10,000 lasts for ten minutes,
    one in 100,000 has no end, and so few are of the rare class and the rare input.
    All have a place.
    """
    onset = f"{round(1_000 * time.time()) - count * step_ms} + n * {step_ms}"
    length = f"""CASE WHEN {_rest("n", 100_003)} = 1 THEN NULL
        WHEN {_rest("n", 10_007)} = 0 THEN 600000 ELSE 500 + {_rest("n", 4_999)} END"""
    label = f"""CASE WHEN {_rest("n", 100_019)} = 2 THEN 'rare' WHEN {_rest("n", 37)} < 19
        THEN 'class-0' ELSE 'class-' || ({_rest("n", 37)} - 18) END"""
    named_input = f"""CASE WHEN {_rest("n", 100_043)} = 3 THEN 'rare'
        WHEN {_rest("n", 3)} = 0 THEN 'input-' || {_rest("n", 4)} END"""
    # An id is as long as a real one. They rise, which makes their index cheaper to build.
    database.rows(
        f"""{_numbers(count)} INSERT INTO events (device, id, label, score, onset_ms, offset_ms,
        model, clock_synced, received_ms, input, latitude, longitude, cell)
        SELECT 'sim-' || (1000 + {_rest("n", DEVICES)}), '{"0" * 22}' || (1000000000 + n), {label},
        0.9, {onset}, {onset} + {length}, 'general', 1, {onset}, {named_input}, north, east, number
        FROM numbers LEFT JOIN spots ON spot = {_rest("n", _SPOTS)}"""
    )
    labels = ["rare", *(f"class-{number}" for number in range(_CLASSES - 1))]
    database.run_each("INSERT INTO labels VALUES (?)", [(label,) for label in labels])


def build(url: str, events: int) -> None:
    with mock.patch("earmark_host.fleet.database.MIGRATIONS", MIGRATIONS[: HOURLY_VERSION - 1]):
        database = Database(url, writer=True)
    with closing(database):
        if url.startswith("sqlite"):
            database.rows("PRAGMA cache_size=-1000000")
            database.rows("PRAGMA journal_mode=OFF")
        # The columns of places come early, since it would be slow to fill them afterwards.
        later = list(MIGRATIONS)
        for statement in (columns := [x for x in later[PLACES_VERSION - 1] if "ADD COLUMN" in x]):
            database.rows(statement)
        later[PLACES_VERSION - 1] = later[PLACES_VERSION - 1][len(columns) :]
        _add_spots(database)
        _add_events(database, events, HOUR_MS // EVENTS_AN_HOUR)
    started_s = time.monotonic()
    with mock.patch("earmark_host.fleet.database.MIGRATIONS", later):
        database = Database(url, writer=True)
    with closing(database):
        print_figures([("migration, s", time.monotonic() - started_s, 0, None)])
        _add_place_sums(database)
        hour = f"{int(time.time()) // 3_600} - n / {DEVICES}"
        database.rows(
            f"""{_numbers(DEVICES * KEPT_HOURS)} INSERT INTO hourly_health
            SELECT 'sim-' || (1000 + {_rest("n", DEVICES)}), {hour}, {2**60 - 1}, 0,
            -30 - {_rest("n", 23)}, 2, 0 FROM numbers"""
        )
        if not url.startswith("sqlite"):
            database.rows("VACUUM ANALYZE")  # as autovacuum would have, while they came


@contextmanager
def _alive(url: str) -> Iterator[None]:
    """Every device has just reported, one in ten a trouble, and a collector listens."""
    rng, has_ended = random.Random(0), Event()
    reports = {
        f"sim-{1_000 + number}": rng.choice(_UNUSUAL) if rng.random() < 0.1 else {}
        for number in range(DEVICES)
    }
    with closing(Database(url, writer=True)) as database:
        Batch(
            Incoming(f"earmark/{name}/health", simulation.health(name, **fields), 0, 1, False)
            for name, fields in reports.items()
        ).store(database)
        database.rows("UPDATE devices SET offline_after_ms = ?", HOUR_MS)

        def listen() -> None:
            heartbeat.beat(database)
            while not has_ended.wait(5):
                heartbeat.beat(database)

        (collector := Thread(target=listen)).start()
        try:
            yield
        finally:
            has_ended.set()
            collector.join()


def _view(zoom: int) -> dict[str, object]:
    """About 800 by 300 pixels of the map, around the largest town."""
    (latitude, longitude), degrees = _TOWN, 360 / 256 / 2**zoom
    across, down = 400 * degrees, 92 * degrees
    box = grid.Box(longitude - across, latitude - down, longitude + across, latitude + down)
    return {**box._asdict(), "zoom": zoom}


def _requests(last_ms: int, span_ms: int) -> Iterator[tuple[str, str, dict[str, object]]]:
    yield "devices", "devices", {}
    yield "devices with a full disk", "devices", {"state": "full disk"}
    yield "devices by a part of their name", "devices", {"find": "SIM-12"}
    yield "one device's health", "device", {"device": "sim-2000"}
    middle_ms = last_ms - span_ms // 2
    later: dict[str, object] = {"before": f"{middle_ms}/{middle_ms}//"}
    filters: dict[str, dict[str, object]] = {
        "all": {},
        "a common class": {"class": "class-0"},
        "a rare class": {"class": "rare"},
        "a common input": {"input": "input-0"},
        "a rare input": {"input": "rare"},
        "a rare class and a common input": {"class": "rare", "input": "input-0"},
        "a common class and a rare input": {"class": "class-0", "input": "rare"},
        "one device": {"device": "sim-2000"},
        "one device and a class": {"device": "sim-2000", "class": "class-0"},
        "ten devices by name": {"find": "sim-123"},
        "Since and Until": {"since": middle_ms - _DAY_MS, "until": middle_ms},
    }
    for name, fields in filters.items():
        yield f"events and their total, {name}", "events", fields
        yield f"a week's chart, {name}", "activity", {"hours": 168, "until": last_ms} | fields
        yield f"the map's extent, {name}", "extent", fields
        for view, zoom in {"all towns": 5, "a town": 11, "a district": 14, "a street": 17}.items():
            yield f"the map of {view}, {name}", "map", _view(zoom) | fields
        for point, level in {"a town": 7, "a district": 14, "a street": 19}.items():
            area = grid.area_name(grid.cell_of(*_TOWN) >> grid.shift(level), level)
            yield f"the events of {point}, {name}", "events", {"area": area} | fields
    yield "a page halfway down", "events", later
    yield "a page halfway down a class", "events", later | filters["a common class"]


def _seconds(url: str) -> float:
    started_s = time.monotonic()
    with urllib.request.urlopen(url) as answer:
        json.load(answer)
    return time.monotonic() - started_s


def measure(url: str) -> None:
    with closing(Database(url)) as database:
        ((first_ms, last_ms),) = database.rows(
            "SELECT (SELECT MIN(onset_ms) FROM events), (SELECT MAX(onset_ms) FROM events)"
        )
    with _alive(url), Program("fleet", "dashboard", "--db", url, "--port=0") as server:
        address = server.first_line()
        figures = [
            (name, median(_seconds(f"{address}api/{path}?{urlencode(fields)}") for _ in range(3)))
            for name, path, fields in _requests(last_ms, last_ms - first_ms)
        ]
        # The week, so that a database that was built some days ago still fills the chart.
        views = {"first view": ("", _FIRST_VIEW), "a device's view": ("sim-2000", _DEVICE_VIEW)}
        with sync_playwright() as playwright:
            page = launch_chromium(playwright).new_page()
            for name, (device, parts) in views.items():
                view = f"{address}?hours=168&device={device}"
                figures.append((name, first_view_s(page, view, parts)))
    print_figures((f"{name}, s", value, 2, _QUICK) for name, value in figures)


@click.command()
@click.option("--events", type=click.IntRange(100_000), default=10_000_000, show_default=True)
@click.option("--folder", type=Path, default="build/dashboard", show_default=True)
@click.option("--postgres", is_flag=True, help="Use PostgreSQL, whose database is not kept.")
def main(events: int, folder: Path, postgres: bool) -> None:
    """SQLite's database stays in the folder, and is used again for up to two days."""
    with ExitStack() as stack:
        if postgres:
            build(url := stack.enter_context(Postgres()).new_database(), events)
        else:
            path, built = folder / f"{events}.db", folder / f"{events}.{len(MIGRATIONS)}.built"
            url = f"sqlite:///{path}"
            if not built.exists() or time.time() - built.stat().st_mtime > 2 * 86_400:
                folder.mkdir(parents=True, exist_ok=True)
                for old in folder.glob(f"{events}.*"):
                    old.unlink()
                build(url, events)
                built.touch()
        measure(url)


if __name__ == "__main__":
    main()
