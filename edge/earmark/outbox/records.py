"""The outbox's small tables, which are wholly held in memory."""

import sqlite3
from collections.abc import Iterable
from typing import Generic, TypeVar

import msgspec

from earmark.config.schema import Urgency
from earmark.detection import Detection
from earmark.outbox.file import OutboxFile

Record = TypeVar("Record")


class Post(msgspec.Struct, frozen=True):
    """A start that is to be sent to an alert's url, and when it began to wait."""

    start: Detection
    queued_uptime_s: float
    urgency: Urgency = "normal"
    # Digests of its url, and of every url that the config had. Older releases stored none.
    address: str = ""
    all_addresses: tuple[str, ...] = ()
    is_reminder: bool = False


class Records(Generic[Record]):
    """Keeps records by their ids, in the order in which they were last put."""

    def __init__(self, file: OutboxFile, table: str, kind: type[Record]) -> None:
        self._file, self._table, self._kind = file, table, kind
        self._stored: set[str] = set()
        self._changed: dict[str, None] = {}  # a set that keeps its order
        self._is_loaded = False
        self.by_id: dict[str, Record] = {}
        self.lost = 0  # in this run

    @property
    def unsaved(self) -> int:
        return len(self._changed.keys() - self._stored)

    def put(self, event_id: str, record: Record) -> None:
        self.remove(event_id)
        self._changed.pop(event_id, None)
        self.by_id[event_id], self._changed[event_id] = record, None

    def adopt(self, event_id: str, record: Record) -> None:
        """Take one from an older store, where it stays until this has been written."""
        if event_id not in self.by_id:
            self.put(event_id, record)
            self._stored.add(event_id)

    def remove(self, event_id: str) -> None:
        self.by_id.pop(event_id, None)
        if event_id in self._stored:
            self._changed[event_id] = None
        else:
            self._changed.pop(event_id, None)

    def load(self) -> None:
        """A record that cannot be decoded is counted and deleted, and costs no other."""
        rows = list(self._file.select(self._table, "id, CAST(record AS BLOB)", "ORDER BY rowid"))
        self._take(rows)
        self._stored, self._is_loaded = {event_id for event_id, _ in rows}, True

    def _take(self, rows: Iterable[tuple[str, bytes | None]]) -> None:
        for event_id, row in rows:
            try:
                self.by_id[event_id] = msgspec.json.decode(row or b"", type=self._kind)
            except ValueError:
                self.lost, self._changed[event_id] = self.lost + 1, None

    def has_changes(self) -> bool:
        return bool(self._changed)

    def write(self, database: sqlite3.Connection) -> None:
        database.executemany(f"DELETE FROM {self._table} WHERE id = ?", zip(self._changed))
        database.executemany(
            f"INSERT INTO {self._table} VALUES (?, ?)",
            ((x, msgspec.json.encode(self.by_id[x])) for x in self._changed if x in self.by_id),
        )

    def note_written(self) -> None:
        self._stored, self._changed, self._is_loaded = set(self.by_id), {}, True

    def salvage(self) -> None:
        if not self._is_loaded:
            found, is_whole = self._file.salvage(self._table, "id, CAST(record AS BLOB)")
            self._take(found.values())
            self.lost += not is_whole  # at least one
        self._stored, self._changed, self._is_loaded = set(), dict.fromkeys(self.by_id), True
