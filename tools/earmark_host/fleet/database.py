"""One connection to SQLite or PostgreSQL, behind one error type. The one user of their drivers."""

import re
import sqlite3
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cached_property, lru_cache
from itertools import chain
from pathlib import Path
from typing import Any

from earmark.audio.address import redact
from earmark.errors import EarmarkError, SettingError
from earmark.support.extras import needs_extra
from earmark_host.fleet.schema import MIGRATIONS

DEFAULT_URL = "sqlite:///fleet.db"
_SQLITE, _POSTGRES = "sqlite:///", ("postgresql://", "postgres://")
_MIGRATION_LOCK = 0x4541524D
_WAIT_S = 10
_ROWS_PER_INSERT = 200
# With these a server that vanishes is given up within a minute, and not after hours.
_POSTGRES_OPTIONS: dict[str, Any] = {
    "connect_timeout": _WAIT_S,
    "keepalives_idle": 30,
    "keepalives_interval": 10,
    "tcp_user_timeout": 60_000,
    "client_encoding": "utf8",
    # A pooler such as PgBouncer may give each transaction another session, so none holds state.
    "prepare_threshold": None,
}
# Compiling these small queries, or starting workers for them, outlasts running them.
_POSTGRES_BEGIN = "BEGIN; SET LOCAL jit = off; SET LOCAL enable_parallel_append = off"
# Bad data, a constraint, a size limit and a trigger's exception. But Earmark writes no NULL where
# its own schema bars one, so a column that demands a value would refuse every row.
_REFUSED_VALUE = re.compile(
    r"22...|23(?!502)...|54000|P0001|SQLITE_(TOOBIG|MISMATCH|CONSTRAINT(?!_NOTNULL).*)"
)

_Row = tuple[Any, ...]


class DatabaseError(EarmarkError):
    """The database failed, perhaps only for now."""


class RefusedValueError(DatabaseError):
    """The database works, but will never take one of these values."""


@lru_cache(maxsize=256)
def _marks(rows: int, columns: int, is_numbered: bool) -> str:
    marks = [f"${n + 1}" if is_numbered else "?" for n in range(rows * columns)]
    starts = range(0, len(marks), columns)
    return ", ".join(f"({', '.join(marks[at : at + columns])})" for at in starts)


class Database:
    """Only a writer creates or migrates it. SQL takes `?` for its values."""

    def __init__(self, url: str, writer: bool = False, must_exist: bool = False) -> None:
        self._is_sqlite = url.startswith(_SQLITE)
        self._name = url.removeprefix(_SQLITE) if self._is_sqlite else redact(url)
        if not self._is_sqlite and (named := re.fullmatch(r"[^/]*//[^/?]*(/[\w-]+)", url)):
            self._name += named[1]
        self._has_password = bool(re.search(r"://[^@]*:.*@|password=", url))
        self._connection: Any
        self._raw_cursor: Any = sqlite3.Cursor
        self._in_transaction = False
        self._errors: tuple[type[Exception], ...] = (sqlite3.Error,)
        if self._is_sqlite and self._name:
            self._open_sqlite(Path(self._name), writer, must_exist or not writer)
        elif url.startswith(_POSTGRES):
            with needs_extra("postgres", "PostgreSQL"):
                import psycopg
            self._errors = (psycopg.Error,)
            # The usual cursor takes longer to parse a long statement than the server to run it.
            self._raw_cursor = psycopg.RawCursor
            with self._faults():
                self._connection = psycopg.connect(url, autocommit=True, **_POSTGRES_OPTIONS)
        else:
            fix = f"Write it as {DEFAULT_URL} or postgresql://USER@HOST/NAME."
            raise SettingError("The database's address is not valid", fix)
        try:
            if writer:
                self._migrate()
            self.fleet_id, self.version = self._check_version()
        except BaseException:
            self.close()
            raise

    def _open_sqlite(self, path: Path, writer: bool, must_exist: bool) -> None:
        if must_exist and not path.is_file():
            fix = "Put it back." if writer else "Run `earmark fleet collect` first."
            raise DatabaseError(f"There is no database {path}", fix)
        with self._faults():
            self._connection = sqlite3.connect(
                path, _WAIT_S, isolation_level=None, check_same_thread=False
            )
            if writer:
                # Readers then never hold up the collector, and a commit outlives a power cut.
                self._connection.executescript(
                    "PRAGMA journal_mode=WAL; PRAGMA synchronous=FULL; PRAGMA cache_size=-64000"
                )

    @contextmanager
    def _faults(self) -> Iterator[None]:
        try:
            yield
        except self._errors as error:
            said = " ".join(str(error).split())
            # libpq quotes what it cannot parse of an address, which may be the password.
            said = (
                re.sub(r'".*"', "the address", said)
                if self._has_password and "connection" not in said
                else said
            )
            fix = "Check its address, its login and its free space."
            code = getattr(error, "sqlstate", None) or getattr(error, "sqlite_errorname", "")
            kind = RefusedValueError if _REFUSED_VALUE.fullmatch(code) else DatabaseError
            raise kind(f"The database {self._name} failed: {said[:300]}", fix) from None

    def _own(self, sql: str) -> str:
        return sql if self._is_sqlite else sql.replace("?", "%s")

    def rows(self, sql: str, *values: object) -> list[_Row]:
        if sql.startswith(("SELECT", "WITH")) and not (self._is_sqlite or self._in_transaction):
            with self.transaction():  # for its settings
                return self.rows(sql, *values)
        with self._faults():
            cursor = self._connection.execute(self._own(sql), values)
            return list(cursor.fetchall()) if cursor.description else []

    def run_each(self, sql: str, rows: Sequence[Sequence[object]]) -> None:
        if rows:
            with self._faults():
                self._connection.cursor().executemany(self._own(sql), rows)

    def insert(self, sql: str, rows: Sequence[Sequence[object]]) -> list[_Row]:
        """Puts the rows in place of the statement's `...`, and gives what it returns.

        PostgreSQL plans a statement once for all of them. No two may have the same key.
        """
        returned: list[_Row] = []
        for at in range(0, len(rows), _ROWS_PER_INSERT):
            some = rows[at : at + _ROWS_PER_INSERT]
            marks = _marks(len(some), len(some[0]), is_numbered=not self._is_sqlite)
            with self._faults():
                cursor = self._raw_cursor(self._connection)
                cursor.execute(sql.replace("...", marks), list(chain.from_iterable(some)))
                returned += cursor.fetchall() if cursor.description else []
        return returned

    def returned_by_each(self, sql: str, rows: Sequence[_Row]) -> list[_Row]:
        """Like `run_each`, but gives all that the statement returns."""
        if not rows:
            return []
        with self._faults():
            cursor = self._connection.cursor()
            if self._is_sqlite:
                return [each for row in rows for each in cursor.execute(sql, row)]
            cursor.executemany(self._own(sql), rows, returning=True)
            returned = list(cursor.fetchall())
            while cursor.nextset():
                returned += cursor.fetchall()
            return returned

    @contextmanager
    def transaction(self) -> Iterator[None]:
        self.rows("BEGIN IMMEDIATE" if self._is_sqlite else _POSTGRES_BEGIN)
        self._in_transaction = True
        try:
            yield
            self.rows("COMMIT")
        except BaseException:
            with suppress(DatabaseError):
                self.rows("ROLLBACK")
            raise
        finally:
            self._in_transaction = False

    def _migrate(self) -> None:
        with self.transaction():
            if not self._is_sqlite:
                self.rows("SELECT pg_advisory_xact_lock(?)", _MIGRATION_LOCK)
            self.rows("CREATE TABLE IF NOT EXISTS earmark_fleet (id TEXT, version INTEGER)")
            if not self.rows("SELECT 1 FROM earmark_fleet"):
                self.rows("INSERT INTO earmark_fleet VALUES (?, 0)", uuid.uuid4().hex[:12])
            ((version,),) = self.rows("SELECT version FROM earmark_fleet")
            for migration in MIGRATIONS[version:]:
                for statement in migration:
                    self.rows(statement)
                self.rows("UPDATE earmark_fleet SET version = version + 1")

    def _check_version(self) -> tuple[str, int]:
        ((fleet_id, version),) = self.rows("SELECT id, version FROM earmark_fleet")
        if version > len(MIGRATIONS):
            raise SettingError(
                f"The database {self._name} has version {version}, not {len(MIGRATIONS)}",
                "Upgrade Earmark.",
            )
        return str(fleet_id), version

    @cached_property
    def _columns(self) -> set[str]:
        with self._faults():
            cursor = self._connection.execute("SELECT * FROM events, devices LIMIT 0")
            return {each[0] for each in cursor.description}

    def column(self, name: str, sql_type: str = "TEXT") -> str:
        """SQL for a column of events or devices. It is NULL until a migration has added it."""
        return name if name in self._columns else f"CAST(NULL AS {sql_type})"

    def close(self) -> None:
        self._connection.close()
