"""Copies of the events that the broker has taken, kept until a collector confirms them.

They are a second line of defence, so on a full disk they leave the reserve to unsent messages.
"""

import contextlib
import logging
import sqlite3
from collections import deque
from collections.abc import Callable, Iterable
from itertools import islice
from typing import Literal, NamedTuple

from earmark.outbox.file import FAULTS, Ledger, OutboxFile

_log = logging.getLogger(__name__)

_MAX_UNSAVED = 10_000
# More could overrun the reserve or the log, and so fail the transaction that events share.
_MOST_ADDED_AT_ONCE = 400
_COLUMNS = "id, phase, CAST(payload AS BLOB), resends, had_collector"


class Copy(NamedTuple):
    """An event's last message. An end replaces its start, as it holds all that the start did."""

    id: str
    phase: Literal["start", "end"]
    payload: bytes
    resends: int
    had_collector: bool  # one had been heard by the time that this was first sent


class Copies:
    """Keeps the newest `max_events`.

    Many devices never meet a collector. So older copies count as lost only once one is heard.
    """

    def __init__(
        self,
        file: OutboxFile,
        ledger: Ledger,
        max_events: int,
        on_fault: Callable[[Exception], None],
    ) -> None:
        self._file, self._ledger, self._on_fault = file, ledger, on_fault
        self._max_events = max_events
        self._unsaved: deque[Copy] = deque(maxlen=_MAX_UNSAVED)
        # By id and phase, each stored copy's new number of resends, or None if it is done with.
        self._answered: dict[tuple[str, str], int | None] = {}
        self._added = self._count_if_written = 0
        self.count = 0  # of those that are stored
        self._drop(ledger.unsaved_copies)
        ledger.unsaved_copies = 0

    @property
    def has_collector(self) -> bool:
        return self._ledger.has_collector

    @property
    def is_half_full(self) -> bool:
        return 2 * self.count >= self._max_events

    def note_collector(self) -> None:
        self._ledger.has_collector = True
        self._drop(0)

    def add(self, event_id: str, is_start: bool, payload: bytes) -> None:
        self._drop(len(self._unsaved) == _MAX_UNSAVED)
        phase: Literal["start", "end"] = "start" if is_start else "end"
        self._unsaved.append(Copy(event_id, phase, payload, 0, self.has_collector))

    def _drop(self, count: int) -> None:
        ledger = self._ledger
        ledger.dropped_copies += count
        if ledger.has_collector and (dropped := ledger.dropped_copies):
            _log.warning("%d events were dropped before a collector confirmed them", dropped)
            ledger.lost, ledger.dropped_copies = ledger.lost + dropped, 0

    def oldest(self, count: int) -> list[Copy]:
        limit = count + len(self._answered)
        try:
            rows = list(self._file.select("copies", _COLUMNS, "ORDER BY number LIMIT ?", limit))
        except FAULTS as error:
            self._on_fault(error)
            return []
        copies = []
        for copy in (Copy(*row) for row in rows):
            if (resends := self._answered.get((copy.id, copy.phase), copy.resends)) is not None:
                copies.append(copy._replace(resends=resends))
        return copies[:count]

    def confirm(self, copies: Iterable[Copy]) -> None:
        self._answered |= {(copy.id, copy.phase): None for copy in copies}

    def note_resent(self, copies: Iterable[Copy]) -> None:
        self._answered |= {(copy.id, copy.phase): copy.resends + 1 for copy in copies}

    def give_up(self, copies: list[Copy]) -> None:
        self.confirm(copies)
        self._ledger.lost += len(copies)

    def load(self) -> None:
        (self.count,) = next(self._file.select("copies", "count(*)"), [0])

    def has_changes(self) -> bool:
        return bool(self._answered or (self._unsaved and self._file.has_spare_room()))

    def write(self, database: sqlite3.Connection) -> None:
        count = self.count
        for key, resends in self._answered.items():
            if resends is None:
                sql = "DELETE FROM copies WHERE id = ? AND phase = ?"
                count -= database.execute(sql, key).rowcount
            else:
                sql = "UPDATE copies SET resends = ? WHERE id = ? AND phase = ?"
                database.execute(sql, (resends, *key))
        has_room = self._unsaved and self._file.has_spare_room()
        self._added = min(len(self._unsaved), _MOST_ADDED_AT_ONCE) if has_room else 0
        self._ledger.unsaved_copies = len(self._unsaved) - self._added
        for copy in islice(self._unsaved, self._added):
            count += 1 - database.execute("DELETE FROM copies WHERE id = ?", [copy.id]).rowcount
            database.execute("INSERT INTO copies VALUES (NULL, ?, ?, ?, ?, ?)", copy)
        database.execute(
            "DELETE FROM copies WHERE number IN"
            " (SELECT number FROM copies ORDER BY number LIMIT ?)",
            [max(0, count - self._max_events)],
        )
        self._count_if_written = count

    def note_written(self) -> None:
        self.count = min(self._count_if_written, self._max_events)
        self._drop(self._count_if_written - self.count)
        self._answered.clear()
        for _ in range(self._added):
            self._unsaved.popleft()

    def salvage(self) -> None:
        """Take the newest into memory, as far as they can be read and fit."""
        room, rescued = _MAX_UNSAVED - len(self._unsaved), 0
        with contextlib.suppress(sqlite3.Error):
            for row in self._file.select("copies", _COLUMNS, "ORDER BY number DESC LIMIT ?", room):
                self._unsaved.appendleft(Copy(*row))
                rescued += 1
        self._drop(max(0, self.count - rescued))
        self.count = 0
        self._answered.clear()
