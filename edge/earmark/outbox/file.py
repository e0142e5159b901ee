"""The outbox's SQLite file, which holds room in reserve so that a full disk can still be written.

The reserve is free pages within the file, and a write-ahead log that is already allocated.
"""

import contextlib
import math
import shutil
import sqlite3
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import msgspec

from earmark.detection import Detection
from earmark.errors import DeliveryError
from earmark.support.clock import ClockReading
from earmark.support.sqlite_files import connect, is_damage, set_aside

OUTBOX_VERSION = 2
FILE_NAME = "outbox.sqlite"
FAULTS = (sqlite3.Error, ValueError)  # msgspec's errors are ValueErrors
FULL_DISK_BYTES = 1_000_000

_RESERVE_BYTES = 4_000_000  # it is filled up again once half is used
_URGENT_RESERVE_BYTES = 1_500_000  # for unsent messages and posts alone: over 3,000 of them
_MOST_OF_FREE_SPACE = 1 / 8
# The write-ahead log starts again when it is half full, so it seldom needs more than it has.
_LOG_BYTES, _PAGE_BYTES = 2**19, 2**12

# Format 1 has only the first two.
_TABLES = """
CREATE TABLE IF NOT EXISTS messages (sequence INTEGER PRIMARY KEY, notice BLOB NOT NULL);
CREATE TABLE IF NOT EXISTS ledger (
    only INTEGER PRIMARY KEY CHECK (only = 1), contents BLOB NOT NULL);
CREATE TABLE IF NOT EXISTS copies (
    number INTEGER PRIMARY KEY, id TEXT NOT NULL UNIQUE, phase TEXT NOT NULL,
    payload BLOB NOT NULL, resends INTEGER NOT NULL, had_collector INTEGER NOT NULL);
CREATE TABLE IF NOT EXISTS posts (id TEXT NOT NULL UNIQUE, record BLOB NOT NULL);
CREATE TABLE IF NOT EXISTS clips (id TEXT NOT NULL UNIQUE, record BLOB NOT NULL);
"""


class Ledger(msgspec.Struct):
    """What is stored beside the queues, in the same transactions."""

    # By id, the end that each open event gets if the power is cut.
    open_events: dict[str, Detection] = {}
    # By boot, the true time for what was queued before the clock was set.
    synced_boots: dict[str, ClockReading] = {}
    lost: int = 0  # events, in all runs
    has_collector: bool = False
    dropped_copies: int = 0  # which count as lost once a collector is heard
    unsaved_copies: int = 0  # held only in memory, and so dropped if the next run reads this


def write_ledger(database: sqlite3.Connection, ledger: Ledger) -> bytes:
    """Write it within a transaction, and return what was written."""
    contents = msgspec.json.encode(ledger)
    database.execute("REPLACE INTO ledger VALUES (1, ?)", [contents])
    return contents


class OutboxFile:
    """Any method may raise `sqlite3.Error`, unless it says otherwise."""

    def __init__(self, folder: Path) -> None:
        self.path = folder / FILE_NAME
        self.problem: str | None = None  # why it cannot be written at the moment
        self._connection: sqlite3.Connection | None = None
        self._is_set_up = False

    def _database(self) -> sqlite3.Connection:
        self._connection = self._connection or connect(self.path, OUTBOX_VERSION)
        return self._connection

    def select(self, table: str, columns: str, rest: str = "", *values: object) -> Iterator[Any]:
        """Give a table's rows. Tables come with the first write, so opening needs no room."""
        database = self._database()
        if database.execute("SELECT 1 FROM sqlite_master WHERE name = ?", [table]).fetchone():
            yield from database.execute(f"SELECT {columns} FROM {table} {rest}", values)

    def salvage(self, table: str, columns: str) -> tuple[dict[int, Any], bool]:
        """Read a table from each end towards any damage. It raises nothing.

        Return the rows by their numbers, in order, and whether they are all that it held.
        """
        found, is_whole = {}, True
        for order in ("ASC", "DESC"):
            try:
                for number, *row in self.select(table, f"rowid, {columns}", f"ORDER BY 1 {order}"):
                    found[number] = row
                break
            except sqlite3.Error:
                is_whole = False
        return dict(sorted(found.items())), is_whole

    def message_numbers(self) -> range:
        """Return the numbers of the stored messages, which have no holes."""
        first, last = (
            next(self.select("messages", f"{end}(sequence)"), [None])[0] for end in ("min", "max")
        )
        return range(first or 1, (last or 0) + 1)

    def read_ledger(self) -> Ledger:
        row = next(self.select("ledger", "CAST(contents AS BLOB)"), None)
        return msgspec.json.decode(row[0], type=Ledger) if row else Ledger()

    def describe(self) -> str:
        """Say what is waiting, for `earmark check`. It raises only `DeliveryError`."""
        if not self.path.exists():
            return "0 messages waiting"
        try:
            with contextlib.closing(self):
                self.read_ledger()
                return f"{len(self.message_numbers())} messages waiting"
        except FAULTS as error:
            fix = (
                "`earmark run` will set it aside." if is_damage(error) else "Check its permissions."
            )
            raise DeliveryError(f"Cannot read {self.path}: {error}", fix) from error

    @contextlib.contextmanager
    def transaction(self) -> Iterator[sqlite3.Connection]:
        with self._writable() as database:
            yield database
        self.keep_reserve()

    def _writable(self) -> sqlite3.Connection:
        database = self._database()
        if not self._is_set_up:
            is_current = database.execute("PRAGMA user_version").fetchone()[0] == OUTBOX_VERSION
            version = "" if is_current else f"PRAGMA user_version = {OUTBOX_VERSION};"
            with database:
                database.executescript(
                    f"""PRAGMA journal_mode = WAL; PRAGMA secure_delete = OFF;
                    PRAGMA wal_autocheckpoint = {_LOG_BYTES // _PAGE_BYTES // 2};
                    PRAGMA journal_size_limit = {_LOG_BYTES};
                    BEGIN; {_TABLES} {version} COMMIT;"""
                )
            self._is_set_up = True
            self._allocate_log()
        return database

    def free_disk_bytes(self) -> float:
        """It raises nothing. A disk that cannot be asked is not known to be full."""
        try:
            return shutil.disk_usage(self.path.parent).free
        except OSError:
            return math.inf

    def _reserve_bytes(self) -> int:
        return _PAGE_BYTES * int(self._database().execute("PRAGMA freelist_count").fetchone()[0])

    def has_spare_room(self) -> bool:
        """Say whether more can be written without using the room that unsent messages may need."""
        if self.free_disk_bytes() >= FULL_DISK_BYTES:
            return True
        return self._reserve_bytes() > _URGENT_RESERVE_BYTES

    def keep_reserve(self) -> None:
        """Fill the reserve up once half is used, as far as the disk allows. It raises nothing."""
        with contextlib.suppress(sqlite3.Error):
            database = self._writable()
            wanted_bytes = int(min(_RESERVE_BYTES, self.free_disk_bytes() * _MOST_OF_FREE_SPACE))
            if self._reserve_bytes() < wanted_bytes / 2:
                database.executescript(
                    f"""CREATE TABLE IF NOT EXISTS ballast AS SELECT zeroblob({wanted_bytes});
                    PRAGMA wal_checkpoint; DROP TABLE ballast;"""
                )
                self._allocate_log()

    def _allocate_log(self) -> None:
        """SQLite ignores the zeros, and later writes over them."""
        with contextlib.suppress(OSError), Path(f"{self.path}-wal").open("ab") as log:
            log.write(bytes(max(0, _LOG_BYTES - log.tell())))

    def set_aside(self) -> Path:
        self.close()
        return set_aside(self.path)

    def close(self) -> None:
        if self._connection:
            self._connection.close()
            if self._is_set_up:
                self._allocate_log()  # SQLite has just deleted it, and the next run may need it
        self._connection, self._is_set_up = None, False
