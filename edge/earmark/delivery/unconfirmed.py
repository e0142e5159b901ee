"""Copies of the events that the broker has taken, kept until a collector confirms them.

They are a second line of defence, so no fault of their file stops or delays the outbox.
"""

import contextlib
import logging
import sqlite3
from collections import deque
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Literal, NamedTuple

from earmark.delivery.sqlite_files import is_damage

_log = logging.getLogger(__name__)

UNCONFIRMED_VERSION = 1
FILE_NAME = "unconfirmed.sqlite"
# Many devices never meet a collector, and should not fill their cards for one.
MAX_WITHOUT_COLLECTOR = 2_000
_MAX_UNSAVED = 10_000

_SCHEMA = f"""
PRAGMA journal_mode = WAL;
BEGIN;
CREATE TABLE copies (
    number INTEGER PRIMARY KEY AUTOINCREMENT, id TEXT NOT NULL UNIQUE, phase TEXT NOT NULL,
    payload BLOB NOT NULL, resends INTEGER NOT NULL DEFAULT 0);
CREATE TABLE collector (heard INTEGER PRIMARY KEY);
PRAGMA user_version = {UNCONFIRMED_VERSION};
COMMIT;
"""


class Copy(NamedTuple):
    """An event's last message. An end replaces its start, as it holds all that the start did."""

    number: int
    id: str
    phase: Literal["start", "end"]
    payload: bytes
    resends: int


class UnconfirmedEvents:
    """The newest copies, in an SQLite file that is made with the first of them."""

    def __init__(self, folder: Path, max_messages: int) -> None:
        self._path, self._max_messages = folder / FILE_NAME, max_messages
        self._connection: sqlite3.Connection | None = None
        self._unsaved: deque[tuple[str, str, bytes]] = deque(maxlen=_MAX_UNSAVED)
        self._has_complained = False
        self.expects_receipts = False
        if self._path.exists():
            with self._faults():
                heard = self._database().execute("SELECT 1 FROM collector").fetchall()
                self.expects_receipts = bool(heard)

    def _database(self) -> sqlite3.Connection:
        if not self._connection:
            self._connection = connection = sqlite3.connect(self._path, check_same_thread=False)
            for setting in ("locking_mode = EXCLUSIVE", "synchronous = FULL", "cache_size = -256"):
                connection.execute(f"PRAGMA {setting}")
            (version,) = connection.execute("PRAGMA user_version").fetchone()
            if version > UNCONFIRMED_VERSION:
                raise OSError(f"it has format {version}, which needs a later Earmark")
            if not version:
                connection.executescript(_SCHEMA)
        return self._connection

    @contextlib.contextmanager
    def _faults(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, OSError) as error:
            self.close()
            if not self._has_complained:
                _log.warning("No copies for receipts can be kept in %s: %s", self._path, error)
            self._has_complained = True
            if isinstance(error, sqlite3.Error) and is_damage(error):
                for suffix in ("-wal", "-journal", ""):
                    with contextlib.suppress(OSError):
                        Path(f"{self._path}{suffix}").unlink()

    def expect_receipts(self) -> None:
        """A collector has been heard of. That is saved with the next copies."""
        self.expects_receipts = True

    def add(self, event_id: str, is_start: bool, payload: bytes) -> None:
        self._unsaved.append((event_id, "start" if is_start else "end", payload))

    def save(self) -> None:
        """Call it before the outbox forgets what was added."""
        if not self._unsaved:
            return
        with self._faults():
            with self._database() as database:
                database.executemany(
                    "REPLACE INTO copies (id, phase, payload) VALUES (?, ?, ?)", self._unsaved
                )
                limit = min(self._max_messages, MAX_WITHOUT_COLLECTOR)
                if self.expects_receipts:
                    limit = self._max_messages
                    database.execute("INSERT OR IGNORE INTO collector VALUES (1)")
                database.execute(
                    "DELETE FROM copies WHERE number <= (SELECT max(number) FROM copies) - ?",
                    (limit,),
                )
            self._unsaved.clear()
            self._has_complained = False

    def oldest(self, count: int) -> list[Copy]:
        if self._connection or self._path.exists():
            with self._faults():
                rows = self._database().execute(
                    "SELECT number, id, phase, CAST(payload AS BLOB), resends FROM copies"
                    " ORDER BY number LIMIT ?",
                    (count,),
                )
                return [Copy(*row) for row in rows]
        return []

    def settle(self, asked: Sequence[Copy], resent: Sequence[Copy]) -> None:
        """Forget all that were asked about but those that go out again."""
        again = {copy.number for copy in resent}
        with self._faults(), self._database() as database:
            database.executemany(
                "DELETE FROM copies WHERE number = ?",
                ((copy.number,) for copy in asked if copy.number not in again),
            )
            database.executemany(
                "UPDATE copies SET resends = resends + 1 WHERE number = ?", zip(again)
            )

    def close(self) -> None:
        if self._connection:
            with contextlib.suppress(sqlite3.Error):
                self._connection.close()
            self._connection = None
