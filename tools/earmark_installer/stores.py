"""Keeps a state folder's stores as each version left them, so that it can read them again.

A store whose format has not changed is never touched. Otherwise the copy comes back, with the
rows that the other version has added. Each step can be repeated after a power cut.
"""

import contextlib
import json
import multiprocessing
import os
import shutil
import sqlite3
import time
from collections.abc import Callable, Collection, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

from earmark_installer.system import InstallError, flush, make_folder, rename

_COPIES = "versions"
_DATABASES = (".sqlite", ".db")
_JOURNALS = ("-wal", "-journal", "-shm")
_MEDIA = (".flac", ".wav")
_LARGEST_OTHER_BYTES = 2**20
_FLEET_VERSION = "earmark_fleet"  # the table that has a fleet database's format

T = TypeVar("T")


def as_owner(work: Callable[..., T], folder: Path, *arguments: Any) -> T:
    """Call it as the folder's owner, so that no link which a service left there can lead root.

    The folder may itself be such a link, so root does the work only if the whole path is root's.
    """
    owners = (each for path in (folder, *folder.parents) for each in (path.lstat(), path.stat()))
    owner = next((each for each in owners if each.st_uid), None)
    if not owner or os.geteuid():
        return work(folder, *arguments)
    context = multiprocessing.get_context("fork")
    with ProcessPoolExecutor(1, context, _become, (owner.st_uid, owner.st_gid)) as pool:
        return pool.submit(work, folder, *arguments).result()


def _become(uid: int, gid: int) -> None:
    os.setgroups([])
    os.setgid(gid)
    os.setuid(uid)
    os.umask(0o027)


def _stores(folder: Path) -> Iterator[Path]:
    """Give their paths within the folder. Clips and stems have no format to change."""
    for path in sorted([*folder.glob("*"), *folder.glob("*/*")]):
        if path.suffix in _MEDIA or path.name.endswith(_JOURNALS) or ".damaged-" in path.name:
            continue
        if not (path.is_file() and os.access(path, os.R_OK)):
            continue
        if path.suffix in _DATABASES or path.stat().st_size <= _LARGEST_OTHER_BYTES:
            yield path.relative_to(folder)


def size_bytes(folder: Path) -> int:
    total = 0
    for name in _stores(folder):
        with contextlib.suppress(FileNotFoundError):  # the service is still running
            total += (folder / name).stat().st_size
    return total


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[sqlite3.Connection]:
    with contextlib.closing(sqlite3.connect(path, isolation_level=None)) as database:
        if path.suffix == ".sqlite":
            # As the device opens them. This needs no shared-memory file on a full disk.
            database.execute("PRAGMA locking_mode = EXCLUSIVE")
        yield database


def _format(path: Path) -> object:
    """Return None for a file that is missing, or a database that is damaged."""
    if not path.exists():
        return None
    if path.suffix not in _DATABASES:
        with contextlib.suppress(ValueError, TypeError, KeyError):
            return json.loads(path.read_bytes())["format_version"]
        return 0
    try:
        with _opened(path) as database:
            if _FLEET_VERSION in _tables(database, "main"):
                return database.execute(f"SELECT version FROM {_FLEET_VERSION}").fetchone()
            return database.execute("PRAGMA user_version").fetchone()
    except sqlite3.OperationalError:
        raise
    except sqlite3.DatabaseError:
        return None


def save(folder: Path, version: str) -> None:
    """Copy the stores while no service runs. The copies appear all at once."""
    partial = folder / _COPIES / "partial"
    shutil.rmtree(partial, ignore_errors=True)
    make_folder(partial)
    for name in _stores(folder):
        store, copy = folder / name, partial / name
        if _format(store) is None:
            continue
        make_folder(copy.parent)
        if store.suffix in _DATABASES:
            with _opened(store) as source, _opened(copy) as target:
                source.backup(target)
        else:
            shutil.copyfile(store, copy)
        shutil.copymode(store, copy)
        flush(copy)
        flush(copy.parent)
    rename(partial, partial.with_name(version))


def restore(folder: Path, version: str, leaving: str, is_trusted: bool) -> list[str]:
    """Make the stores fit for `version` again. Return what the operator should know.

    What a trusted version has deleted, such as a message that it sent, stays deleted. Since that
    version can go on running, anything that cannot be carried over from it raises an error.
    """
    copies, notes = folder / _COPIES / version, []
    for name in list(_stores(copies)):
        store, copy, aside = folder / name, copies / name, folder / _COPIES / leaving / name
        is_database = store.suffix in _DATABASES
        if is_trusted and not (is_database or store.exists()):
            continue
        try:
            if _format(store) == _format(copy):
                continue
            if is_database and store.exists() and (fault := _carry(store, copy, is_trusted)):
                if is_trusted:
                    raise sqlite3.DataError(fault)
                aside = folder / "set-aside" / f"{leaving}-{time.time_ns()}" / name
                notes.append(f"Not all of {store} could be carried back ({fault}). See {aside}.")
            make_folder(aside.parent)
            for suffix in ("", *_JOURNALS):
                if (part := Path(f"{store}{suffix}")).exists():
                    rename(part, Path(f"{aside}{suffix}"))
            make_folder(store.parent)
            rename(copy, store)
        except (OSError, sqlite3.Error) as error:
            if is_trusted:
                fix = "To do without what it holds, stop the service and move it away."
                cause = f"{store} cannot be converted for {version}: {error}."
                raise InstallError(f"{cause} {fix}") from error
            notes.append(f"{store} could not be put back ({error}). Its copy is {copy}.")
    return notes


def _tables(database: sqlite3.Connection, schema: str) -> dict[str, list[str]]:
    """Give each table's columns, without those that are computed."""
    query = f"""SELECT m.name, c.name FROM {schema}.sqlite_master m,
        pragma_table_info(m.name, '{schema}') c
        WHERE m.type = 'table' AND m.name NOT LIKE 'sqlite_%'"""
    tables: dict[str, list[str]] = {}
    for table, column in database.execute(query):
        tables.setdefault(table, []).append(column)
    return tables


def _carry(store: Path, copy: Path, is_trusted: bool) -> str | None:
    """Put the store's rows into the copy's tables. Return why, if some had to be left."""
    try:
        with _opened(copy) as database:
            database.execute("ATTACH ? AS other", [str(store)])
            ours, theirs = _tables(database, "main"), _tables(database, "other")
            ours.pop(_FLEET_VERSION, None)
            changed = [x for x, columns in ours.items() if set(columns) - set(theirs.get(x, []))]
            database.execute("BEGIN")
            # The tables that triggers keep are carried too, and must not count a row twice.
            query = "SELECT name, sql FROM main.sqlite_master WHERE type = 'trigger'"
            triggers = database.execute(query).fetchall()
            for name, _ in triggers:
                database.execute(f'DROP TRIGGER main."{name}"')
            for table in ours.keys() - set(changed):
                if is_trusted:
                    database.execute(f'DELETE FROM main."{table}"')
                _carry_table(database, table, ours[table])
            for _, sql in triggers:
                database.execute(sql)
            database.execute("COMMIT")
    except sqlite3.Error as error:
        return str(error)
    return f"the table {changed[0]} has changed" if changed else None


def _carry_table(database: sqlite3.Connection, table: str, columns: list[str]) -> None:
    if table == "messages" and columns == ["sequence", "notice"]:
        # The outbox's numbers must have no holes, and it uses them again once it is empty.
        database.execute(
            """INSERT INTO main.messages (notice) SELECT notice FROM other.messages
            WHERE notice NOT IN (SELECT notice FROM main.messages) ORDER BY sequence"""
        )
    else:
        names = ", ".join(f'"{column}"' for column in columns)
        database.execute(
            f'REPLACE INTO main."{table}" ({names}) SELECT {names} FROM other."{table}"'
        )


def empty(folder: Path, version: str) -> None:
    """Keep only the tables of the copies, so that events are not held beyond their time.

    Once the next version is trusted, all the rows would come from its stores anyway.
    """
    copies = folder / _COPIES / version
    for name in list(_stores(copies)):
        if name.suffix in _DATABASES:
            with contextlib.suppress(sqlite3.Error), _opened(copies / name) as database:
                # The second round deletes what triggers have added in the first.
                for table in 2 * list(_tables(database, "main").keys() - {_FLEET_VERSION}):
                    database.execute(f'DELETE FROM "{table}"')
                database.execute("VACUUM")


def prune(folder: Path, kept_versions: Collection[str]) -> None:
    for copies in (folder / _COPIES).glob("*"):
        if copies.name not in kept_versions:
            shutil.rmtree(copies)
