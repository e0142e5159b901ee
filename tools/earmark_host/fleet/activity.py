"""Each class's events and time active by the hour, quickly enough for a million events a day."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from earmark.web.activity import seconds_active
from earmark_host.fleet.database import Database
from earmark_host.fleet.queries import HOUR_MS, Filter, Row, labels

_MAX_LABELS_SUMMED_APART = 100
_LONGEST_EARLIER_MS = 24 * HOUR_MS  # an event that began further before the chart is left out
_SUMS = "COUNT(*), SUM(offset_ms - onset_ms), MAX(offset_ms - onset_ms)"


def hourly_activity(database: Database, wanted: Filter, hours: int) -> Row:
    """Up to `until_ms`, or else to the latest event. An event is counted where it begins."""
    until_ms = wanted.until_ms or round(1_000 * time.time()) + HOUR_MS
    ((latest_ms,),) = database.rows("SELECT MAX(onset_ms) FROM events WHERE onset_ms < ?", until_ms)
    last = (until_ms - 1 if wanted.until_ms or latest_ms is None else latest_ms) // HOUR_MS
    edges_ms = range((last - hours + 1) * HOUR_MS, (last + 2) * HOUR_MS, HOUR_MS)
    counts: dict[str, list[int]] = {}
    seconds: dict[str, list[float]] = {}
    # By edge, how long before it an event that crosses it can have begun.
    reach_ms = [_LONGEST_EARLIER_MS] + [0] * hours
    for label, hour, count, total_ms, longest_ms in _sums(database, wanted, edges_ms):
        if count:
            counts.setdefault(label, [0] * hours)[hour] = count
            seconds.setdefault(label, [0.0] * hours)[hour] = int(total_ms or 0) / 1_000
            reach_ms[hour + 1] = min(HOUR_MS, max(reach_ms[hour + 1], longest_ms or 0))

    # The few that outlast their first hour are taken out of it, and shared among theirs.
    crossing = []
    for edge, (edge_ms, before_ms) in enumerate(zip(edges_ms, reach_ms, strict=True)):
        where, values = replace(wanted, since_ms=edge_ms - before_ms, until_ms=edge_ms).where(
            database
        )
        sql = f"SELECT label, onset_ms, offset_ms FROM events WHERE {where} AND offset_ms > ?"
        for label, onset_ms, offset_ms in database.rows(sql, *values, edge_ms) if before_ms else ():
            crossing.append((label, onset_ms, offset_ms))
            if edge:
                seconds.setdefault(label, [0.0] * hours)[edge - 1] -= (offset_ms - onset_ms) / 1_000
    for label, shared in seconds_active(crossing, edges_ms).items():
        own = seconds.get(label, [0.0] * hours)
        # An event may have ended between the two queries.
        seconds[label] = [round(max(0, a) + b, 3) for a, b in zip(own, shared, strict=True)]
    return {"start_ms": edges_ms[0], "hours": hours, "counts": counts, "seconds": seconds}


def _sums(database: Database, wanted: Filter, edges_ms: Sequence[int]) -> Iterator[tuple[Any, ...]]:
    """A label, the number of an hour, and the `_SUMS` of the events that begin in it."""
    chosen = [label for label in labels(database) if not wanted.classes or label in wanted.classes]
    if wanted.devices or wanted.inputs or len(chosen) > _MAX_LABELS_SUMMED_APART:
        where, values = replace(wanted, since_ms=edges_ms[0], until_ms=edges_ms[-1]).where(database)
        hour = f"(onset_ms - {edges_ms[0]}) / {HOUR_MS}"
        sql = f"SELECT label, {hour}, {_SUMS} FROM events WHERE {where} GROUP BY 1, 2"
        yield from database.rows(sql, *values)
        return
    # Summing ranges of one index sorts nothing, and so is many times quicker than grouping.
    sql = " UNION ALL ".join(
        f"""SELECT {hour}, {_SUMS} FROM events
        WHERE label = ? AND onset_ms >= {start_ms} AND onset_ms < {start_ms + HOUR_MS}"""
        for hour, start_ms in enumerate(edges_ms[:-1])
    )
    for label in chosen:
        yield from ((label, *row) for row in database.rows(sql, *[label] * (len(edges_ms) - 1)))
