"""A week of each device's health, in one row an hour however often it reports."""

import math
import time
from collections import defaultdict
from typing import Any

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
_ADD_HOURS = f"""INSERT INTO hourly_health AS h VALUES ...
    ON CONFLICT (device, hour) DO UPDATE SET minutes = h.minutes | excluded.minutes,
    troubles = h.troubles | excluded.troubles, {_KEEP_HIGHEST} RETURNING device, minutes"""
_DROP_OLD_HOURS = "DELETE FROM hourly_health WHERE device = ? AND hour <= ?"
_NOTE_LOSS = """INSERT INTO losses VALUES (?, ?, ?, ?) ON CONFLICT (device, kind)
    DO UPDATE SET total = excluded.total, rose_ms = excluded.rose_ms
    WHERE losses.total <> excluded.total AND losses.rose_ms <= excluded.rose_ms"""


class Reports:
    """What some reports add to the history."""

    def __init__(self, now_ms: int) -> None:
        self._too_old = now_ms // HOUR_MS - KEPT_HOURS
        self._hours: dict[tuple[str, int], list[Any]] = {}
        self._losses: dict[tuple[str, str, int], int] = {}

    def add(self, device: str, health: HealthMessage, written_ms: int) -> None:
        hour, minute = divmod(written_ms // _MINUTE_MS, 60)
        if hour > self._too_old:
            level = None if health.input_level_dbfs is None else _whole(health.input_level_dbfs)
            measures = (level, _whole(100 * health.load), _whole(health.outbox_depth))
            row = self._hours.setdefault((device, hour), [0, 0, *measures])
            row[0] |= 1 << minute
            row[1] |= sum(1 << _BITS.index(kind) for kind in troubles.reported(health))
            row[2:] = (
                max((x for x in pair if x is not None), default=None)
                for pair in zip(row[2:], measures, strict=True)
            )
        for things, field in troubles.LOSSES.items():
            if (total := _whole(getattr(health, field))) > 0:
                self._losses.setdefault((device, things, total), written_ms)

    def store(self, database: Database) -> None:
        rows: list[tuple[Any, ...]] = [(*key, *self._hours[key]) for key in sorted(self._hours)]
        stored = set(database.insert(_ADD_HOURS, rows))
        # Only a new row can push an old one out, and a new one has no minutes but these.
        devices = {device for device, _, minutes, *_ in rows if (device, minutes) in stored}
        database.run_each(_DROP_OLD_HOURS, [(x, self._too_old) for x in sorted(devices)])
        database.run_each(_NOTE_LOSS, [(*x, self._losses[x]) for x in sorted(self._losses)])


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
