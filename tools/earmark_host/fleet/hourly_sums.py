"""Keeps the table `hourly_events` equal to the events, in the transaction that changes them."""

from collections import Counter
from collections.abc import Iterable
from typing import Any

from earmark_host.fleet.database import Database
from earmark_host.fleet.schema import HOUR_MS

_ADD = """INSERT INTO hourly_events VALUES ... ON CONFLICT (hour, label, input)
    DO UPDATE SET events = hourly_events.events + excluded.events,
    active_ms = hourly_events.active_ms + excluded.active_ms"""
_DROP_EMPTY = "DELETE FROM hourly_events WHERE hour = ? AND label = ? AND input = ? AND events <= 0"

_Events = Iterable[tuple[Any, ...]]  # each a label, an input, an onset and an offset in ms


def add(database: Database, events: _Events) -> None:
    database.insert(_ADD, _sums(events, 1))


def remove(database: Database, events: _Events) -> None:
    sums = _sums(events, -1)
    database.insert(_ADD, sums)
    database.run_each(_DROP_EMPTY, [row[:3] for row in sums])


def _sums(events: _Events, sign: int) -> list[tuple[object, ...]]:
    counts, active_ms = Counter[tuple[int, str, str]](), Counter[tuple[int, str, str]]()
    for label, input_name, onset_ms, offset_ms in events:
        if offset_ms is not None:
            key = (onset_ms // HOUR_MS, label, input_name or "")
            counts[key] += sign
            if offset_ms // HOUR_MS == key[0]:
                active_ms[key] += sign * (offset_ms - onset_ms)
    return [(*key, counts[key], active_ms[key]) for key in sorted(counts)]
