"""The dashboard's list of events, a page at a time from the newest.

A page is named by the place of the event before it, and not by a number. A late page is then as
quick as the first, and stays the same while events arrive.
"""

import re
import time
from typing import Any

from earmark_host.fleet import event_map, queries
from earmark_host.fleet.activity import event_count, rarer_column
from earmark_host.fleet.database import Database
from earmark_host.fleet.heartbeat import silent_since_ms
from earmark_host.fleet.queries import Filter, Row
from earmark_host.fleet.schema import HOUR_MS

PAGE_EVENTS = 40
# Its arrival, its onset, its device, which holds no slash, and its id.
_PLACE = re.compile(r"([0-9]{1,15})/([0-9]{1,15})/([^/]*)/(.*)", re.DOTALL)


def _place(row: tuple[Any, ...]) -> str:
    return f"{row[-1]}/{row[3]}/{row[0]}/{row[1]}"


def narrowest_index(database: Database, wanted: Filter) -> str | None:
    if wanted.areas and event_map.is_quicker_by_place(database, wanted):
        return "cell"
    return rarer_column(database, wanted)


def _beyond(
    database: Database, wanted: Filter, place: str, test: str, by_arrival: bool
) -> list[tuple[Any, ...]]:
    """The events that pass `test` against that place, nearest first: a page and one more."""
    index = narrowest_index(database, wanted)
    (where, values), onset = wanted.where(database, index), queries.onset_column(index)
    columns = ("received_ms", onset, "device", "id")[not by_arrival :]
    if parts := _PLACE.fullmatch(queries.storable(place)):
        key = [int(parts[1]), int(parts[2]), parts[3], parts[4]][not by_arrival :]
        # The first test lets an index find the start.
        where += f" AND {columns[0]} {test[0]}= ?"
        where += f" AND ({', '.join(columns)}) {test} ({', '.join('?' * len(key))})"
        values += [key[0], *key]
    direction = "DESC" if test == "<" else "ASC"
    if len(wanted.devices) > 1 or index == "cell":
        # Finding the page's far end first spares sorting all the events of these devices or places.
        sql = f"SELECT {onset} FROM events WHERE {where} ORDER BY 1 {direction} LIMIT 1 OFFSET ?"
        for (end_ms,) in database.rows(sql, *values, PAGE_EVENTS):
            where += f" AND {end_ms} {test[0]}= {onset}"
    order = ", ".join(f"{column} {direction}" for column in columns)
    sql = f"{queries.select_events(database)} WHERE {where} ORDER BY {order} LIMIT ?"
    return database.rows(sql, *values, PAGE_EVENTS + 1)


def page(database: Database, wanted: Filter, before: str) -> Row:
    """The events that follow the place `before`. `newer` names the page before this one."""
    # Unfiltered they come as they arrived, so that a backlog or a wrong clock shows too.
    by_arrival = not (wanted.where(database)[1] or wanted.areas)
    # It takes a long search to find that no event has both of two common names.
    total = (event_map.count_in_areas if wanted.areas else event_count)(database, wanted)
    rows = _beyond(database, wanted, before, "<", by_arrival) if total else []
    is_later = total and _PLACE.fullmatch(before)
    newer = _beyond(database, wanted, before, ">=", by_arrival) if is_later else []
    shown = rows[:PAGE_EVENTS]
    sounding = _sounding(database, shown)
    return {
        "events": [
            queries.as_event(row) | {"place": _place(row), "sounding": row[:2] in sounding}
            for row in shown
        ],
        "total": total,
        "by_arrival": by_arrival,
        "has_older": len(rows) > PAGE_EVENTS,
        "newer": _place(newer[-1]) if len(newer) > PAGE_EVENTS else "",
    }


def _sounding(database: Database, rows: list[tuple[Any, ...]]) -> set[tuple[Any, ...]]:
    """An end can be lost, so only a recent start from a device that is online still sounds."""
    recent_ms = 1_000 * time.time() - HOUR_MS
    begun = [
        (device, event_id)
        for device, event_id, _, onset_ms, offset_ms, _, _, synced, *_, received_ms in rows
        if offset_ms is None and min(received_ms, onset_ms if synced else received_ms) > recent_ms
    ]
    if not begun or silent_since_ms(database) is not None:
        return set()
    online = queries.online_among(database, [device for device, _ in begun])
    return {key for key in begun if key[0] in online}
