"""The events that the device's page shows, in SQLite and under a quota. Times are Unix ms."""

import logging
import math
import sqlite3
import threading
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import msgspec

from earmark.delivery.sinks import Backlog, HeardUntil, Sink, problems_among
from earmark.detection import Detection
from earmark.errors import DeliveryError
from earmark.support import sqlite_files
from earmark.support.clock import read_clock, uptime_s

_log = logging.getLogger(__name__)

HISTORY_VERSION = 1
FILE_NAME = "history.sqlite"
_MAX_UNWRITTEN = 2_000
_RETRY_S = 10.0
_DAMAGE_SHOWN_S = 3_600.0

SLOT_MS = 900_000  # every time zone's hours begin on one
LABEL = "COALESCE(true_label, label)"
# What is held back or wrong counts towards the time active only once it is put right.
IS_COUNTED = "(mark = 'right' OR true_label IS NOT NULL OR (mark IS NULL AND NOT held_back))"


def _summing(row: str, sign: str) -> str:
    return f"""
    INSERT INTO active SELECT {row}.slot, COALESCE({row}.true_label, {row}.label),
        COALESCE({row}.input, ''), {sign}({row}.offset_ms - {row}.onset_ms)
    WHERE {row}.slot NOT NULL ON CONFLICT (slot, label, input) DO UPDATE SET ms = ms + excluded.ms;
    DELETE FROM active WHERE slot = {row}.slot AND ms = 0;"""


_SCHEMA = f"""
PRAGMA journal_mode = WAL;
BEGIN;
CREATE TABLE events (
    number INTEGER PRIMARY KEY, id TEXT NOT NULL UNIQUE, label TEXT NOT NULL, score REAL NOT NULL,
    onset_ms INTEGER NOT NULL, offset_ms INTEGER, model TEXT NOT NULL, input TEXT,
    scientific_name TEXT, clip TEXT, clip_onset_s REAL, held_back INTEGER NOT NULL,
    -- While its times are by a clock that was not synchronized: which boot, and when that began.
    boot_id TEXT, boot_unix_s REAL,
    mark TEXT, true_label TEXT,
    slot INTEGER AS (CASE WHEN {IS_COUNTED} AND onset_ms / {SLOT_MS} = offset_ms / {SLOT_MS}
        THEN onset_ms / {SLOT_MS} END));
-- The sums of the events that lie within one slot, so that the usual chart reads few rows.
CREATE TABLE active (
    slot INTEGER, label TEXT, input TEXT, ms INTEGER, PRIMARY KEY (slot, label, input)
) WITHOUT ROWID;
CREATE TRIGGER added AFTER INSERT ON events BEGIN {_summing("NEW", "+")} END;
CREATE TRIGGER deleted AFTER DELETE ON events BEGIN {_summing("OLD", "-")} END;
CREATE TRIGGER changed AFTER UPDATE ON events
BEGIN {_summing("OLD", "-")} {_summing("NEW", "+")} END;
CREATE INDEX unsummed_events ON events (onset_ms) WHERE slot IS NULL;
CREATE INDEX events_by_onset ON events (onset_ms, offset_ms);
CREATE INDEX marked_events ON events (mark) WHERE mark IS NOT NULL;
-- Apart, so that a scan of the events stays quick.
CREATE TABLE embeddings (
    number INTEGER PRIMARY KEY REFERENCES events ON DELETE CASCADE,
    model_sha256 TEXT NOT NULL, packed BLOB NOT NULL);
CREATE TABLE labels (label TEXT PRIMARY KEY);
CREATE TABLE switches (name TEXT PRIMARY KEY, is_on INTEGER NOT NULL);
PRAGMA user_version = {HISTORY_VERSION};
COMMIT;
"""
# A file can do without what these hold, so they are added to it with no new version.
_ADDED_TABLES = """
-- Marked events as other models hear their clips.
CREATE TABLE IF NOT EXISTS relearned (
    number INTEGER REFERENCES events ON DELETE CASCADE, model_sha256 TEXT, packed BLOB NOT NULL,
    PRIMARY KEY (number, model_sha256));
-- Where the events of each run begin. A clock that was not set can give two runs the same times.
CREATE TABLE IF NOT EXISTS runs (first_number INTEGER PRIMARY KEY);
-- Events whose marks were lately taken away. They are kept, in case that was a slip.
CREATE TABLE IF NOT EXISTS unmarked (
    number INTEGER PRIMARY KEY REFERENCES events ON DELETE CASCADE,
    at_unix_s REAL NOT NULL, was_clock_synced INTEGER NOT NULL);
-- Each input's level by the minute, and what it listened for, as a JSON array of labels.
CREATE TABLE IF NOT EXISTS class_lists (number INTEGER PRIMARY KEY, labels TEXT NOT NULL UNIQUE);
CREATE TABLE IF NOT EXISTS levels (
    start_ms INTEGER NOT NULL, heard_ms INTEGER NOT NULL, input TEXT NOT NULL,
    level_dbfs REAL, leq_dba REAL, max_dba REAL, boot_id TEXT, boot_unix_s REAL,
    classes INTEGER NOT NULL);
CREATE INDEX IF NOT EXISTS levels_by_start ON levels (start_ms);
CREATE INDEX IF NOT EXISTS undated_levels ON levels (boot_id) WHERE boot_id NOT NULL;
"""
# So are these columns of `events`. A device that goes back a release still opens the file.
PLACE_COLUMNS = {"bearing_deg": "REAL", "side": "TEXT", "latitude": "REAL", "longitude": "REAL"}
ADDED_COLUMNS = {"level_dbfs": "REAL", "leq_dba": "REAL", "max_dba": "REAL", **PLACE_COLUMNS}
_ADDED_NAMES = ", ".join(ADDED_COLUMNS)
_UPSERT = f"""
INSERT INTO events (
    id, label, score, onset_ms, offset_ms, model, input, scientific_name, clip, clip_onset_s,
    held_back, boot_id, boot_unix_s, {_ADDED_NAMES})
VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?{", ?" * len(ADDED_COLUMNS)})
ON CONFLICT (id) DO UPDATE
SET (score, onset_ms, offset_ms, clip, clip_onset_s, boot_id, boot_unix_s) = (
    excluded.score, excluded.onset_ms, excluded.offset_ms, excluded.clip, excluded.clip_onset_s,
    excluded.boot_id, excluded.boot_unix_s),
    ({_ADDED_NAMES}) = ({", ".join(f"excluded.{name}" for name in ADDED_COLUMNS)})
"""
_CORRECT_CLOCK = """
UPDATE events SET boot_id = NULL, boot_unix_s = NULL,
    onset_ms = onset_ms + CAST(ROUND(1000 * (:boot_unix_s - boot_unix_s)) AS INTEGER),
    offset_ms = offset_ms + CAST(ROUND(1000 * (:boot_unix_s - boot_unix_s)) AS INTEGER)
WHERE boot_id = :boot_id
"""


class History(Sink):
    """Keeps the last `max_events`, and older ones that are marked. Its faults stop nothing else."""

    takes_held_back = True

    def __init__(self, state_dir: Path, max_events: int) -> None:
        self.state_dir, self._max_events = state_dir, max_events
        self._path = state_dir / FILE_NAME
        self._lock = threading.Lock()
        self._connection: sqlite3.Connection | None = None
        self._unwritten: deque[Detection] = deque(maxlen=_MAX_UNWRITTEN)
        self._awaits_clock, self._retry_at_s = True, 0.0
        self._was_opened = self._is_closed = self._has_noted_run = False
        self.last_number = 0  # of the newest event that is written
        self._lost, self._write_problem = 0, ""
        self._damage_problem, self._damage_shown_until_s = "", 0.0
        with suppress(_UnusableError), self.transaction():
            pass  # a file of a later release is refused now, and not at the first event

    @property
    def is_busy(self) -> bool:
        return self._lock.locked()

    @contextmanager
    def transaction(self) -> Iterator[sqlite3.Connection]:
        """For any thread."""
        with self._lock:
            try:
                if self._is_closed:
                    raise _UnusableError("Earmark is stopping", "Start it again.")
                with self._database() as database:
                    yield database
            except sqlite3.Error as error:
                raise self._note_fault(error) from error

    def _database(self) -> sqlite3.Connection:
        if not self._connection:
            database = self._connection = sqlite_files.connect(self._path, HISTORY_VERSION)
            database.execute("PRAGMA foreign_keys = ON")
            database.execute("PRAGMA temp_store = MEMORY")
            if not database.execute("PRAGMA user_version").fetchone()[0]:
                database.executescript(_SCHEMA)
            database.executescript(_ADDED_TABLES)
            columns = {row[1] for row in database.execute("PRAGMA table_info(events)")}
            for name, kind in ADDED_COLUMNS.items():
                if name not in columns:
                    database.execute(f"ALTER TABLE events ADD COLUMN {name} {kind}")
            if not self._was_opened:
                # The power was cut while they sounded, so nobody knows how long they were.
                with database:
                    database.execute(
                        "UPDATE events SET offset_ms = onset_ms WHERE offset_ms IS NULL"
                    )
            self._was_opened, self.last_number = True, _last_number(database)
        return self._connection

    def _note_fault(self, error: sqlite3.Error) -> DeliveryError:
        if self._connection:
            self._connection.close()
        self._connection = None
        if sqlite_files.is_damage(error):
            with suppress(OSError):
                aside = sqlite_files.set_aside(self._path)
                _log.warning("%s was damaged, and is kept as %s.", self._path, aside)
                self._damage_problem = (
                    f"The page's history was damaged. Its events and marks are in {aside.name}, "
                    "and a new one has begun."
                )
                self._damage_shown_until_s = uptime_s() + _DAMAGE_SHOWN_S
                return _UnusableError("The history was damaged", "A new one has begun.")
        fix = "Check that the disk has room and can be written."
        fault = _UnusableError(f"Cannot use the history: {error}", fix)
        self._retry_at_s = uptime_s() + _RETRY_S
        if self._unwritten:
            self._write_problem = str(fault)
        return fault

    def put(self, event: Detection) -> None:
        self._lost += len(self._unwritten) == _MAX_UNWRITTEN
        self._unwritten.append(event)

    def work(self, heard_until: HeardUntil) -> None:
        """It does not wait for a page's query, since MQTT's messages would wait with it."""
        is_due = self._unwritten or (self._awaits_clock and read_clock().synced)
        if is_due and not self.is_busy and uptime_s() >= self._retry_at_s:
            self._write()
        self.due_at_s = self._retry_at_s if self._unwritten else math.inf
        self._note_backlog()

    def _note_backlog(self) -> None:
        damage = self._damage_problem if uptime_s() < self._damage_shown_until_s else ""
        self.backlog = Backlog(
            events_lost=self._lost,
            problems=problems_among(self._write_problem, damage),
            disk_is_full=bool(self._write_problem),
            events_unsaved=len(self._unwritten) if self._is_closed or self._write_problem else 0,
        )

    def _write(self) -> None:
        clock = read_clock()
        with suppress(_UnusableError):
            with self.transaction() as database:
                if self._unwritten and not self._has_noted_run:
                    database.execute(
                        "REPLACE INTO runs SELECT 1 + COALESCE(MAX(number), 0) FROM events"
                    )
                for event in self._unwritten:
                    self._awaits_clock |= not event.clock.synced
                    _insert(database, event)
                if self._awaits_clock and clock.synced:
                    database.execute(_CORRECT_CLOCK, msgspec.structs.asdict(clock))
                database.execute(
                    """DELETE FROM events WHERE mark IS NULL
                    AND number NOT IN (SELECT number FROM unmarked)
                    AND number <= (SELECT MAX(number) FROM events) - ?""",
                    (self._max_events,),
                )
                last_number = _last_number(database)
            self.last_number = last_number
            self._has_noted_run |= bool(self._unwritten)
            self._unwritten.clear()
            self._awaits_clock &= not clock.synced
            self._write_problem = ""

    def close(self) -> None:
        if self._unwritten:
            self._write()
        with self._lock:
            self._is_closed = True
            if self._connection:
                self._connection.close()
        self._note_backlog()


class _UnusableError(DeliveryError):
    """For now."""


def _last_number(database: sqlite3.Connection) -> int:
    return int(database.execute("SELECT COALESCE(MAX(number), 0) FROM events").fetchone()[0])


def _insert(database: sqlite3.Connection, event: Detection) -> None:
    clock = event.clock
    times_ms = (
        None if each is None else round(1_000 * round(clock.boot_unix_s + each, 3))
        for each in (event.onset_s, event.offset_s)
    )
    database.execute(
        _UPSERT,
        (
            *(event.id, event.label, round(event.score, 3), *times_ms, event.model),
            *(event.input, event.scientific_name, event.clip, event.clip_onset_s),
            event.is_held_back,
            *((None, None) if clock.synced else (clock.boot_id, clock.boot_unix_s)),
            *(getattr(event, name) for name in ADDED_COLUMNS),
        ),
    )
    database.execute("INSERT OR IGNORE INTO labels VALUES (?)", (event.label,))
    if event.lesson_match and not event.is_start:
        database.execute(
            "REPLACE INTO embeddings SELECT number, ?, ? FROM events WHERE id = ?",
            (
                event.lesson_match.model_sha256,
                msgspec.msgpack.encode(event.lesson_match.embeddings),
                event.id,
            ),
        )
