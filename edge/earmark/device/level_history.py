"""Keeps each input's level by the minute in the history's file, and with it when it listened."""

import sqlite3
import threading
from collections import deque
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

import msgspec

from earmark.audio.level_log import FLOOR_DBFS
from earmark.delivery.history import History
from earmark.delivery.sinks import Backlog, HeardUntil, ModelClasses, Selection, Sink
from earmark.device.levels import InputLevels, LevelSpan
from earmark.errors import DeliveryError
from earmark.support.clock import ClockReading, read_clock, uptime_s

KEPT_DAYS = 100
_MINUTES_A_DAY = 1_440
_TAKEN_EVERY_S = 60.0
_WRITTEN_EVERY_S = 600.0  # each write costs an SD card several pages, however little it holds
_LONGEST_SPAN_MS = 120_000

_INSERT = """INSERT INTO levels
SELECT ?, ?, ?, ?, ?, ?, ?, ?, number FROM class_lists WHERE labels = ?"""
_CORRECT_CLOCK = """
UPDATE levels SET boot_id = NULL, boot_unix_s = NULL,
    start_ms = start_ms + CAST(ROUND(1000 * (:boot_unix_s - boot_unix_s)) AS INTEGER)
WHERE boot_id = :boot_id
"""


class Minute(NamedTuple):
    """Up to a minute of one input's listening. The input's name is empty if it has none."""

    start_ms: int
    heard_ms: int
    input: str
    level_dbfs: float
    leq_dba: float | None
    max_dba: float | None


class _Unwritten(NamedTuple):
    span: LevelSpan
    input: str
    labels: tuple[str, ...]  # those that were listened for

    def dated(self, clock: ClockReading) -> Minute:
        start_s, heard_s, level_dbfs, leq_dba, max_dba = self.span
        start_ms = round(1_000 * (clock.boot_unix_s + start_s))
        return Minute(start_ms, round(1_000 * heard_s), self.input, level_dbfs, leq_dba, max_dba)


class LevelHistory(Sink):
    """It works in the dispatcher's usual rounds, and must be closed before the history is."""

    def __init__(
        self, history: History, inputs: Mapping[str, InputLevels], classes: Sequence[ModelClasses]
    ) -> None:
        self._history, self._inputs = history, inputs
        self._max_rows = KEPT_DAYS * _MINUTES_A_DAY * len(inputs)
        self._unwritten: deque[_Unwritten] = deque(maxlen=_MINUTES_A_DAY * len(inputs))
        self._lock = threading.Lock()  # of `_unwritten` and `_labels`, and never held for the disk
        self._labels = _labels_by_input(classes)
        self._take_at_s, self._write_at_s = 0.0, uptime_s() + _WRITTEN_EVERY_S
        self._awaits_clock = True
        for levels in inputs.values():
            levels.keep_spans()

    def select(self, selection: Selection) -> None:
        self._take()
        with self._lock:
            self._labels = _labels_by_input(selection.listened_for)

    def _take(self, with_unfinished: bool = False) -> None:
        with self._lock:
            for name, levels in self._inputs.items():
                labels = self._labels.get(name, ())
                # A microphone that is muted sends zeros, which is not listening.
                spans = [x for x in levels.take_spans(with_unfinished) if x.level_dbfs > FLOOR_DBFS]
                self._unwritten.extend(_Unwritten(span, name, labels) for span in spans)

    def work(self, heard_until: HeardUntil) -> None:
        if (now_s := uptime_s()) < self._take_at_s or self._history.is_busy:
            return
        self._take_at_s = now_s + _TAKEN_EVERY_S
        self._take()
        is_due = self._unwritten and now_s >= self._write_at_s
        if is_due or (self._awaits_clock and read_clock().synced):
            self._write_at_s = now_s + _WRITTEN_EVERY_S
            self._write()

    def close(self) -> None:
        self._take(with_unfinished=True)
        if self._unwritten:
            self._write()

    def _write(self) -> None:
        clock, written = read_clock(), []
        try:
            with self._history.transaction() as database:
                # Within the transaction, so that a reader finds each minute in exactly one place.
                with self._lock:
                    written = list(self._unwritten)
                    self._unwritten.clear()
                self._insert(database, written, clock)
        except DeliveryError as error:
            with self._lock:
                self._unwritten = deque([*written, *self._unwritten], self._unwritten.maxlen)
            self.backlog = Backlog(problems=(f"The sound levels are not being saved. {error}",))
        else:
            self._awaits_clock, self.backlog = not clock.synced, Backlog()

    def _insert(
        self, database: sqlite3.Connection, minutes: Sequence[_Unwritten], clock: ClockReading
    ) -> None:
        boot = (None, None) if clock.synced else (clock.boot_id, clock.boot_unix_s)
        for each in minutes:
            labels = msgspec.json.encode(each.labels).decode()
            database.execute("INSERT OR IGNORE INTO class_lists (labels) VALUES (?)", (labels,))
            database.execute(_INSERT, (*each.dated(clock), *boot, labels))
        if self._awaits_clock and clock.synced:
            database.execute(_CORRECT_CLOCK, msgspec.structs.asdict(clock))
        # By their count and not by their age, so that a wrong clock deletes nothing.
        sql = "DELETE FROM levels WHERE rowid <= (SELECT MAX(rowid) FROM levels) - ?"
        database.execute(sql, (self._max_rows,))

    def minutes(self, since_ms: int, until_ms: int, input_: str, label: str = "") -> list[Minute]:
        """List in order those that overlap this time, written or not. Any thread may call this.

        An empty `input_` means every input. With `label`, it gives only those that listened for it.
        """
        self._take()
        sql = """SELECT start_ms, heard_ms, input, level_dbfs, leq_dba, max_dba FROM levels
            WHERE start_ms > ?1 AND start_ms < ?2 AND ?3 IN ('', input) AND (?4 = '' OR classes IN (
                SELECT number FROM class_lists, json_each(labels) WHERE value = ?4))"""
        with self._history.transaction() as database:
            rows = database.execute(sql, (since_ms - _LONGEST_SPAN_MS, until_ms, input_, label))
            found = [Minute(*row) for row in rows]
            with self._lock:
                unwritten = list(self._unwritten)
        clock = read_clock()
        found += [
            each.dated(clock)
            for each in unwritten
            if input_ in ("", each.input) and (not label or label in each.labels)
        ]
        return sorted(
            (x for x in found if x.start_ms < until_ms and x.start_ms + x.heard_ms > since_ms),
            key=lambda each: each.start_ms,
        )

    def kept_since_ms(self) -> int | None:
        """Say when the oldest minute began, or None if there is none."""
        self._take()
        with self._history.transaction() as database:
            row = database.execute("SELECT start_ms FROM levels ORDER BY rowid LIMIT 1").fetchone()
            with self._lock, suppress(IndexError):
                row = row or self._unwritten[0].dated(read_clock())
        return row[0] if row else None


def _labels_by_input(classes: Sequence[ModelClasses]) -> dict[str, tuple[str, ...]]:
    labels: dict[str, tuple[str, ...]] = {}
    for each in classes:
        labels[each.input or ""] = labels.get(each.input or "", ()) + each.labels
    return labels
