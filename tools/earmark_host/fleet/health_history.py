"""A week of each device's health, in one row an hour however often it reports."""

import math
import time
from collections import defaultdict
from collections.abc import Iterator

from earmark.messages.health import HealthMessage
from earmark_host.fleet import troubles
from earmark_host.fleet.database import Database
from earmark_host.fleet.queries import Row
from earmark_host.fleet.schema import HOUR_MS, HOURLY_VERSION

KEPT_HOURS = 168
_LOSS_IS_NEWS_MS = 72 * HOUR_MS  # so that a weekend's is still there on Monday
_MINUTE_MS = 60_000
# A kind's place here is its bit in the database, so add new ones at the end.
_BITS = (
    *("deaf", "full disk", "lost events", "other losses", "other problem", "backlog"),
    "clock not set",
)
_MEASURES = ("level_dbfs", "load_percent", "waiting")
_KEEP_HIGHEST = ", ".join(
    f"{x} = CASE WHEN h.{x} IS NULL OR excluded.{x} > h.{x} THEN excluded.{x} ELSE h.{x} END"
    for x in _MEASURES
)
# Every collector gets every report, so neither repeats nor their order may make a difference.
STATEMENTS = {
    "old hours": "DELETE FROM hourly_health WHERE device = ? AND hour <= ?",
    "hour": f"""INSERT INTO hourly_health AS h VALUES (?, ?, ?, ?, ?, ?, ?)
        ON CONFLICT (device, hour) DO UPDATE SET minutes = h.minutes | excluded.minutes,
        troubles = h.troubles | excluded.troubles, {_KEEP_HIGHEST}""",
    "loss": """INSERT INTO losses VALUES (?, ?, ?, ?) ON CONFLICT (device, kind)
        DO UPDATE SET total = excluded.total, rose_ms = excluded.rose_ms
        WHERE losses.total <> excluded.total AND losses.rose_ms <= excluded.rose_ms""",
}

_Values = tuple[object, ...]


def rows_of(
    device: str, health: HealthMessage, at_ms: int, now_ms: int
) -> Iterator[tuple[str, _Values, _Values]]:
    """For a report that was written at `at_ms`: the name of a statement, a key and a row."""
    hour, minute = divmod(at_ms // _MINUTE_MS, 60)
    too_old = now_ms // HOUR_MS - KEPT_HOURS
    yield "old hours", (device,), (device, too_old)
    if hour > too_old:
        bits = sum(1 << _BITS.index(kind) for kind in troubles.reported(health))
        level = None if health.input_level_dbfs is None else _whole(health.input_level_dbfs)
        measures = (level, _whole(100 * health.load), _whole(health.outbox_depth))
        row = (device, hour, 1 << minute, bits, *measures)
        yield "hour", (device, hour, repr(row)), row
    for things, field in troubles.LOSSES.items():
        if (total := _whole(getattr(health, field))) > 0:
            yield "loss", (device, things, total), (device, things, total, at_ms)


def _whole(number: float) -> int:
    """A device can send a number that no column holds."""
    return round(min(max(number, -(2**53)), 2**53))


def old_losses(database: Database) -> dict[str, set[str]]:
    """By device, the things whose count of losses has not risen for some days."""
    found = defaultdict(set)
    if database.version >= HOURLY_VERSION:
        before_ms = round(1_000 * time.time()) - _LOSS_IS_NEWS_MS
        sql = "SELECT device, kind FROM losses WHERE rose_ms < ?"
        for device, things in database.rows(sql, before_ms):
            found[device].add(things)
    return found


def week_of(database: Database, device: str, silence_allowed_s: float) -> list[Row]:
    """Each of the last `KEPT_HOURS`. Those before the first report have only their `start_ms`."""
    now = int(1_000 * time.time()) // _MINUTE_MS
    hours = range(now // 60 - KEPT_HOURS + 1, now // 60 + 1)
    sql = f"""SELECT hour, minutes, troubles, {", ".join(_MEASURES)} FROM hourly_health
        WHERE device = ? AND hour >= ?"""
    rows = database.rows(sql, device, hours[0]) if database.version >= HOURLY_VERSION else []
    stored, week = {row[0]: row[1:] for row in rows}, []
    allowed, last_report = math.ceil(silence_allowed_s / 60), None
    for hour in hours:
        minutes, bits, *measures = stored.get(hour, (0, 0, None, None, None))
        silent = 0
        for minute in range(60 * hour, min(60 * hour + 60, now + 1)):
            if minutes >> minute % 60 & 1:
                last_report = minute
            silent += last_report is not None and minute - last_report > allowed
        row: Row = {"start_ms": hour * HOUR_MS}
        if last_report is not None:
            kinds = [kind for bit, kind in enumerate(_BITS) if bits >> bit & 1]
            row |= {"silent_min": silent, "troubles": kinds}
            row |= zip(_MEASURES, measures, strict=True)
        week.append(row)
    return week
