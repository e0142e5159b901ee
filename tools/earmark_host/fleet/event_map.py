"""The points of the dashboard's map, and the number of events in a part of it.

Stored sums answer for any classes and inputs, so the time taken does not grow with the events.
Other filters and the closest views read the events themselves, and the map at most `MAX_READ`.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

from earmark_host.fleet import grid, place_sums
from earmark_host.fleet.activity import event_count, rarer_column
from earmark_host.fleet.database import Database
from earmark_host.fleet.queries import Filter, Row
from earmark_host.fleet.schema import PLACES_VERSION

MAX_READ = 200_000
_MAX_READ_FOR_DEVICES = 10_000  # the index of places lacks the device, so each row is looked up
_TILE_PX = 256  # the whole map's width at zoom 0
_LEVELS_BELOW_ZOOM = 2  # so a square is from 45 to 91 px wide
_APART_PX = 46  # the largest points then do not touch
_MAX_SQUARES_ACROSS, _MAX_AREAS_ACROSS = 48, 8
_MAX_CLASSES = 8  # that are named for one point
_ENOUGH_SQUARES = 64  # to tell the extent
_INDEX_IS_QUICKER_BY = 4  # than the table, for each event that is read
_WHOLE_WORLD = tuple("0123")


@dataclass
class _Point:
    """The events of some neighbouring squares. It lies at the mean place of the first square's."""

    areas: list[str] = field(default_factory=list)
    classes: Counter[str] = field(default_factory=Counter)
    latitude: float = 0.0
    longitude: float = 0.0

    def add(self, label: str, events: int, latitude: float, longitude: float) -> None:
        self.classes[label] += events
        weight = events / self.classes.total()
        self.latitude += weight * (latitude - self.latitude)
        self.longitude += weight * (longitude - self.longitude)

    def as_row(self) -> Row:
        return {
            "area": ",".join(sorted(self.areas)),
            "latitude": round(self.latitude, 6),
            "longitude": round(self.longitude, 6),
            "events": self.classes.total(),
            "classes": sorted(self.classes.items(), key=lambda x: (-x[1], x[0]))[:_MAX_CLASSES],
        }


def has_places(database: Database) -> bool:
    sql = "SELECT MIN(cell) FROM events WHERE cell IS NOT NULL"
    return database.version >= PLACES_VERSION and database.rows(sql)[0][0] is not None


def _is_summed(wanted: Filter, level: int) -> bool:
    has_times = wanted.since_ms is not None or wanted.until_ms is not None
    return not (wanted.devices or has_times) and level <= place_sums.LEVELS[-1]


def _stored_level(level: int) -> int:
    return next((x for x in place_sums.LEVELS if x >= level), place_sums.LEVELS[-1])


def _from_sums(database: Database, wanted: Filter, level: int) -> tuple[str, list[object]]:
    where, values = Filter(classes=wanted.classes, inputs=wanted.inputs).where(database)
    runs = " OR ".join(
        f"level = {level} AND square BETWEEN {first} AND {last}"
        for first, last in grid.ranges(wanted.areas, level)
    )
    return f"FROM place_sums WHERE {where} AND ({runs})", values


def _from_events(database: Database, wanted: Filter, index: str | None) -> tuple[str, list[object]]:
    where, values = wanted.where(database, index or rarer_column(database, wanted))
    return f"FROM events WHERE {where}", values


def _from_unended(database: Database, wanted: Filter) -> tuple[str, list[object]]:
    source, values = _from_events(database, wanted, "onset_ms")
    return f"{source} AND offset_ms IS NULL", values


def _ended_nearby(database: Database, wanted: Filter) -> int:
    """Counts the ended events in the smallest stored squares that hold the areas."""
    source, values = _from_sums(database, wanted, _stored_level(max(map(len, wanted.areas))))
    return int(database.rows(f"SELECT COALESCE(SUM(events), 0) {source}", *values)[0][0])


def is_quicker_by_place(database: Database, wanted: Filter) -> bool:
    """Tells whether the areas hold so few events that all of them can be read."""
    if database.version < PLACES_VERSION or len(wanted.devices) == 1:
        return False
    most = _MAX_READ_FOR_DEVICES if wanted.devices else MAX_READ
    return _ended_nearby(database, replace(wanted, classes=(), inputs=())) <= most


def count_in_areas(database: Database, wanted: Filter) -> int:
    if database.version < PLACES_VERSION:
        return 0
    level = max(map(len, wanted.areas))
    if _is_summed(wanted, level):
        sums, values = _from_sums(database, wanted, _stored_level(level))
        unended, more = _from_unended(database, wanted)
        # In one statement, so that an event that ends meanwhile is counted once.
        sql = f"SELECT (SELECT COALESCE(SUM(events), 0) {sums}) + (SELECT COUNT(*) {unended})"
        return int(database.rows(sql, *values, *more)[0][0])
    by_place = not wanted.devices and (
        _ended_nearby(database, Filter(areas=wanted.areas))
        <= _INDEX_IS_QUICKER_BY * event_count(database, replace(wanted, areas=()))
    )
    source, values = _from_events(database, wanted, "cell" if by_place else None)
    return int(database.rows(f"SELECT COUNT(*) {source}", *values)[0][0])


def _from_newest(database: Database, wanted: Filter) -> tuple[str, list[object], int | None]:
    """Also returns the first onset that is read, if there are too many events to read them all."""
    if is_quicker_by_place(database, wanted):
        return *_from_events(database, wanted, "cell"), None
    source, values = _from_events(database, replace(wanted, areas=()), None)
    sql = f"SELECT onset_ms {source} ORDER BY 1 DESC LIMIT 1 OFFSET {MAX_READ}"
    for (since_ms,) in database.rows(sql, *values):
        return *_from_events(database, replace(wanted, since_ms=since_ms), None), since_ms
    return *_from_events(database, wanted, None), None


def points(database: Database, wanted: Filter, box: grid.Box, zoom: float) -> Row:
    """Returns the points in and around the box. With `since_ms`, earlier events are left out."""
    if database.version < PLACES_VERSION:
        return {"points": [], "since_ms": None}
    level = min(round(zoom) + _LEVELS_BELOW_ZOOM, grid.finest_level(box, _MAX_SQUARES_ACROSS))
    areas = grid.areas_over(box, min(level, grid.finest_level(box, _MAX_AREAS_ACROSS)))
    wanted, since_ms = replace(wanted, areas=areas), None
    select = f"SELECT cell >> {grid.shift(level)}, label, COUNT(*), SUM(latitude), SUM(longitude)"
    if _is_summed(wanted, level):
        stored, unit = _stored_level(level), float(place_sums.UNITS_PER_DEGREE)
        sums, values = _from_sums(database, wanted, stored)
        unended, more = _from_unended(database, wanted)
        sql = f"""SELECT square >> {2 * (stored - level)}, label, SUM(events),
            SUM(latitudes) / {unit}, SUM(longitudes) / {unit} {sums} GROUP BY 1, 2
            UNION ALL {select} {unended} GROUP BY 1, 2"""
        rows = database.rows(sql, *values, *more)
    else:
        source, values, since_ms = _from_newest(database, wanted)
        rows = database.rows(f"{select} {source} GROUP BY 1, 2", *values)
    squares: dict[int, _Point] = defaultdict(_Point)
    for square, label, count, latitudes, longitudes in rows:
        events = int(count)
        squares[square].add(label, events, float(latitudes) / events, float(longitudes) / events)
    for square, point in squares.items():
        point.areas.append(grid.area_name(square, level))
    merged = _merged(squares.values(), _TILE_PX * 2.0**zoom)
    return {"points": [point.as_row() for point in merged], "since_ms": since_ms}


def _merged(squares: Iterable[_Point], world_px: float) -> list[_Point]:
    """Each point takes in the smaller ones that it would cover, across the date line too."""
    kept: list[tuple[float, float, _Point]] = []
    apart = _APART_PX / world_px
    for point in sorted(squares, key=lambda each: (-each.classes.total(), each.areas)):
        x, y = grid.project(point.latitude, point.longitude)
        for other_x, other_y, other in kept:
            if math.hypot(math.remainder(x - other_x, 1), y - other_y) < apart:
                other.areas += point.areas
                other.classes.update(point.classes)
                break
        else:
            kept.append((x, y, point))
    return [point for _, _, point in kept]


def extent(database: Database, wanted: Filter) -> grid.Box | None:
    """Returns a box around the events, or None if none of them has a place."""
    if database.version < PLACES_VERSION:
        return None
    wanted, boxes = replace(wanted, areas=wanted.areas or _WHOLE_WORLD), []
    if _is_summed(wanted, 0):
        for level in place_sums.LEVELS:
            source, values = _from_sums(database, wanted, level)
            squares = database.rows(f"SELECT DISTINCT square {source}", *values)
            boxes = [grid.box_of(square, level) for (square,) in squares]
            if len(boxes) > _ENOUGH_SQUARES:
                break
        source, values = _from_unended(database, wanted)
    else:
        source, values, _ = _from_newest(database, wanted)
    sql = f"""SELECT MIN(longitude), MIN(latitude), MAX(longitude), MAX(latitude) {source}
        GROUP BY cell >> {grid.shift(place_sums.LEVELS[0])}"""
    return grid.enclosing([*boxes, *(grid.Box(*row) for row in database.rows(sql, *values))])
