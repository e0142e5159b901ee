"""The bounded queue of event messages that the broker has not yet acknowledged."""

import contextlib
import logging
import sqlite3
from collections.abc import Callable, Mapping

import msgspec
from msgspec.structs import replace

from earmark.detection import Detection
from earmark.outbox.file import FAULTS, Ledger, OutboxFile

_log = logging.getLogger(__name__)

MAX_UNSAVED = 10_000
_DECODER = msgspec.json.Decoder(Detection)


class EventQueue:
    """Numbers the messages without holes. Those up to `done_through` are gone."""

    def __init__(
        self,
        file: OutboxFile,
        ledger: Ledger,
        max_messages: int,
        on_fault: Callable[[Exception], None],
    ) -> None:
        self._file, self._ledger, self._on_fault = file, ledger, on_fault
        self._max_messages = max_messages
        self._unsaved: dict[int, Detection] = {}
        self._is_dropping = self._is_loaded = False
        self.done_through = self._deleted_through = self._last = 0

    @property
    def depth(self) -> int:
        return self._last - self.done_through

    @property
    def unsaved(self) -> int:
        return len(self._unsaved)

    def put(self, event: Detection) -> None:
        event = replace(event, lesson_match=None, clip_onset_s=None)
        was_open = self._ledger.open_events.pop(event.id, None)
        if len(self._unsaved) >= MAX_UNSAVED and self._file.problem and not was_open:
            self._drop(1, "The disk is full, and so is the outbox's memory")
            return
        if event.is_start:
            self._ledger.open_events[event.id] = replace(event, offset_s=event.onset_s + 0.001)
        self._append(event)
        if (excess := self.depth - self._max_messages) > 0:
            self._drop(excess, "The outbox is full (broker.outbox_messages)")
            self.acknowledge(self.done_through + excess)
        else:
            self._is_dropping = False

    def _drop(self, count: int, why: str) -> None:
        self._ledger.lost += count
        if not self._is_dropping:
            _log.warning("%s, so messages are dropped", why)
        self._is_dropping = True

    def _append(self, event: Detection) -> None:
        self._last += 1
        self._unsaved[self._last] = event

    def extend_open_events(self, heard_uptimes_s: Mapping[str | None, float]) -> None:
        """Note that they were still sounding, in case the power is cut before they end."""
        for key, end in self._ledger.open_events.items():
            if (heard_uptime_s := heard_uptimes_s.get(end.input, 0)) > (end.offset_s or 0):
                self._ledger.open_events[key] = replace(end, offset_s=heard_uptime_s)

    def peek(self, after: int, count: int) -> list[tuple[int, Detection]]:
        """Return up to `count` messages that follow number `after`, with their numbers."""
        start = max(after, self.done_through) + 1
        stop = min(start + count, self._last + 1)
        first_unsaved = self._last + 1 - len(self._unsaved)
        if start >= first_unsaved:
            return [(sequence, self._unsaved[sequence]) for sequence in range(start, stop)]
        try:
            return read_messages(self._file, range(start, min(stop, first_unsaved)))
        except FAULTS as error:
            self._on_fault(error)
            return []

    def acknowledge(self, through: int) -> None:
        for sequence in range(self.done_through + 1, through + 1):
            self._unsaved.pop(sequence, None)
            self.done_through = sequence

    def load(self) -> None:
        stored = self._file.message_numbers()
        self.done_through = self._deleted_through = stored.start - 1
        self._last, self._is_loaded = stored.stop - 1, True

    def has_changes(self) -> bool:
        return bool(self._unsaved) or self._deleted_through != self.done_through

    def write(self, database: sqlite3.Connection) -> None:
        database.execute("DELETE FROM messages WHERE sequence <= ?", [self.done_through])
        database.executemany(
            "REPLACE INTO messages VALUES (?, ?)",
            ((sequence, msgspec.json.encode(event)) for sequence, event in self._unsaved.items()),
        )

    def note_written(self) -> None:
        self._unsaved.clear()
        self._deleted_through, self._is_loaded = self.done_through, True

    def salvage(self) -> None:
        found: dict[int, Detection] = {}
        for sequence, (row,) in self._file.salvage("messages", "CAST(notice AS BLOB)")[0].items():
            with contextlib.suppress(ValueError):
                if sequence > self.done_through:
                    found[sequence] = _DECODER.decode(row or b"")
        found |= self._unsaved
        # If the file could not even be counted, at least one message is taken to be lost.
        self._ledger.lost += max(0, self.depth - len(found)) if self._is_loaded else 1
        # New numbers, so that an acknowledgement still on its way removes nothing.
        self.done_through, self._unsaved, self._is_loaded = self._last, {}, True
        for sequence in sorted(found):
            self._append(found[sequence])


def read_messages(file: OutboxFile, numbers: range) -> list[tuple[int, Detection]]:
    rest = "WHERE sequence >= ? AND sequence < ? ORDER BY sequence"
    rows = file.select(
        "messages", "sequence, CAST(notice AS BLOB)", rest, numbers.start, numbers.stop
    )
    messages = [(sequence, _DECODER.decode(row or b"")) for sequence, row in rows]
    if [sequence for sequence, _ in messages] != list(numbers):
        raise sqlite3.DatabaseError("some messages are missing")
    return messages
