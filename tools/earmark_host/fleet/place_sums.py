"""Keeps the table `place_sums` equal to the events that have ended, as they change."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

from earmark_host.fleet import grid
from earmark_host.fleet.database import Database

# At the equator these squares are from 1,250 km down to 300 m wide. They are stored, so changing
# them takes a migration.
LEVELS = (5, 8, 11, 14, 17)
UNITS_PER_DEGREE = 1_000_000  # whole numbers can be added and taken away again without drift
COLUMNS = "label, input, offset_ms, latitude, longitude, cell"

_ADD = """INSERT INTO place_sums AS s VALUES ... ON CONFLICT (level, square, label, input)
    DO UPDATE SET events = s.events + excluded.events,
    latitudes = s.latitudes + excluded.latitudes, longitudes = s.longitudes + excluded.longitudes"""
_DROP_EMPTY = """DELETE FROM place_sums
    WHERE level = ? AND square = ? AND label = ? AND input = ? AND events <= 0"""

_Events = Iterable[tuple[Any, ...]]  # each has the `COLUMNS`


def add(database: Database, events: _Events) -> None:
    database.insert(_ADD, _sums(events, 1))


def remove(database: Database, events: _Events) -> None:
    sums = _sums(events, -1)
    database.insert(_ADD, sums)
    database.run_each(_DROP_EMPTY, [row[:4] for row in sums])


def _sums(events: _Events, sign: int) -> list[tuple[object, ...]]:
    sums: dict[tuple[int, int, str, str], list[int]] = defaultdict(lambda: [0, 0, 0])
    for label, input_name, offset_ms, latitude, longitude, cell in events:
        if offset_ms is not None and cell is not None:
            for level in LEVELS:
                own = sums[level, cell >> grid.shift(level), label, input_name or ""]
                own[0] += sign
                own[1] += sign * round(UNITS_PER_DEGREE * latitude)
                own[2] += sign * round(UNITS_PER_DEGREE * longitude)
    return [(*key, *sums[key]) for key in sorted(sums)]
