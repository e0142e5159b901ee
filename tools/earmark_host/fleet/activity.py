"""How many events pass a filter, and each class's time active by the hour.

Whole hours are read from their stored sums, so the time taken does not grow with the events.
"""

import time
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from earmark.web.activity import seconds_active
from earmark_host.fleet.database import Database
from earmark_host.fleet.queries import Filter, Row
from earmark_host.fleet.schema import CROSSES_HOURS, HOUR_MS, HOURLY_VERSION

MAX_HOURS = 168
END_OF_TIME_MS = 2_400_000 * HOUR_MS  # later than any time that is stored
_LONGEST_EARLIER_MS = 24 * HOUR_MS  # an event that began further before the chart is left out


def _split(database: Database, wanted: Filter) -> tuple[Filter | None, list[Filter]]:
    """Into the whole hours that have sums, and the rest, whose events must be read."""
    since_ms = wanted.since_ms or 0
    until_ms = END_OF_TIME_MS if wanted.until_ms is None else wanted.until_ms
    first_ms, last_ms = since_ms + -since_ms % HOUR_MS, until_ms - until_ms % HOUR_MS
    if wanted.devices or database.version < HOURLY_VERSION or first_ms >= last_ms:
        return None, [wanted]
    ends = ((since_ms, first_ms), (last_ms, until_ms))
    rest = [replace(wanted, since_ms=start, until_ms=end) for start, end in ends if start < end]
    return replace(wanted, since_ms=first_ms, until_ms=last_ms), rest


def _from_sums(database: Database, whole: Filter) -> tuple[str, list[object]]:
    where, values = Filter(classes=whole.classes, inputs=whole.inputs).where(database)
    hours = [(ms or 0) // HOUR_MS for ms in (whole.since_ms, whole.until_ms)]
    return f"FROM hourly_events WHERE {where} AND hour >= ? AND hour < ?", [*values, *hours]


def event_count(database: Database, wanted: Filter) -> int:
    whole, rest = _split(database, wanted)
    parts = [
        (f"SELECT COUNT(*) FROM events WHERE {where}", values)
        for where, values in (each.where(database) for each in rest)
    ]
    if whole:
        source, values = _from_sums(database, whole)
        parts.append((f"SELECT COALESCE(SUM(events), 0) {source}", values))
        where, values = whole.where(database, "onset_ms")
        parts.append((f"SELECT COUNT(*) FROM events WHERE {where} AND offset_ms IS NULL", values))
    # In one statement, so that an event that ends meanwhile is counted once.
    total = " + ".join(f"({sql})" for sql, _ in parts)
    return int(database.rows(f"SELECT {total}", *(x for _, values in parts for x in values))[0][0])


def rarer_column(database: Database, wanted: Filter) -> str | None:
    """Returns whose index to follow, if the filter names both classes and inputs."""
    if wanted.devices or not (wanted.classes and wanted.inputs):
        return None
    of_classes = event_count(database, Filter(classes=wanted.classes))
    return "label" if of_classes < event_count(database, Filter(inputs=wanted.inputs)) else "input"


def hourly_activity(database: Database, wanted: Filter, hours: int) -> Row:
    """Of the events that pass the filter, up to its `until_ms` or else to the present hour.

    With `since_ms` it has as many hours as that takes, up to `MAX_HOURS`.
    """
    until_ms = wanted.until_ms
    if until_ms is None:
        until_ms = (int(1_000 * time.time()) // HOUR_MS + 1) * HOUR_MS
    end = (until_ms - 1) // HOUR_MS + 1
    if wanted.since_ms is not None:
        hours = min(max(end - wanted.since_ms // HOUR_MS, 1), MAX_HOURS)
    start_ms = (end - hours) * HOUR_MS

    def beginning(earliest_ms: int) -> Filter:
        return replace(wanted, since_ms=max(earliest_ms, wanted.since_ms or 0), until_ms=until_ms)

    index = "device" if len(wanted.devices) == 1 else "onset_ms"
    where, values = beginning(start_ms - _LONGEST_EARLIER_MS).where(database, index)
    crossing = database.rows(
        f"""SELECT label, onset_ms, offset_ms FROM events
        WHERE {where} AND {CROSSES_HOURS} AND offset_ms > {start_ms}""",
        *values,
    )
    edges_ms = [*range(start_ms, until_ms, HOUR_MS), until_ms]
    seconds = defaultdict(lambda: [0.0] * hours, seconds_active(crossing, edges_ms))
    for label, hour, active_ms in _within_hours(database, beginning(start_ms)):
        seconds[label][hour - end + hours] += int(active_ms) / 1_000
    rounded = {label: [round(each, 3) for each in own] for label, own in sorted(seconds.items())}
    return {"start_ms": start_ms, "hours": hours, "seconds": rounded}


def _within_hours(database: Database, wanted: Filter) -> Iterator[tuple[Any, ...]]:
    """A label, an hour, and the milliseconds of its events that begin and end in that hour."""
    whole, rest = _split(database, wanted)
    if whole:
        source, values = _from_sums(database, whole)
        sql = f"SELECT label, hour, SUM(active_ms) {source} GROUP BY hour, label"
        yield from database.rows(sql, *values)
    for each in rest:
        where, values = each.where(database)
        end_ms = f"CASE WHEN offset_ms < {each.until_ms} THEN offset_ms ELSE {each.until_ms} END"
        sql = f"""SELECT label || '', onset_ms / {HOUR_MS}, SUM({end_ms} - onset_ms) FROM events
            WHERE {where} AND offset_ms IS NOT NULL AND NOT ({CROSSES_HOURS}) GROUP BY 1, 2"""
        yield from database.rows(sql, *values)
