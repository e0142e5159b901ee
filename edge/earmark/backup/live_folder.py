"""Reads a state folder while its device writes to it. It takes no lock, and writes nothing there.

The folder's owner may be a service and the reader root, so no link is followed.
"""

import errno
import logging
import os
import shutil
import sqlite3
import stat
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from typing import IO

from earmark.backup.format import HISTORY, REMOTE, REMOTE_STATE, belongs
from earmark.errors import DataError
from earmark.support.sqlite_files import is_damage

_log = logging.getLogger(__name__)

_TRIES, _PAUSE_S = 50, 0.02
_LOG = f"{HISTORY}-wal"
_LOG_HEADER_BYTES = 32
_FLAGS = os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK


class LiveFolder:
    """Names are relative to the folder, and at most one folder deep."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._left_out: set[str] = set()

    @contextmanager
    def _subfolder(self, name: str) -> Iterator[int]:
        flags = _FLAGS if name else os.O_RDONLY
        descriptor = os.open(self._path / name, flags | os.O_DIRECTORY)
        try:
            yield descriptor
        finally:
            os.close(descriptor)

    def sizes_in(self, subfolder: str) -> dict[str, int]:
        """Give the bytes of each file there that belongs in a backup."""
        sizes = {}
        if (self._path / subfolder).exists():
            with self._subfolder(subfolder) as descriptor:
                for entry in sorted(os.scandir(descriptor), key=lambda each: each.name):
                    if not belongs(name := f"{subfolder}/{entry.name}") or name in self._left_out:
                        continue
                    if not entry.is_file(follow_symlinks=False):
                        self._left_out.add(name)
                        _log.warning("%s is not a plain file, and is left out.", self._path / name)
                        continue
                    with suppress(FileNotFoundError):
                        sizes[name] = entry.stat(follow_symlinks=False).st_size
        return sizes

    def size_bytes(self, name: str) -> int:
        with self.opened(name) as file:
            return os.fstat(file.fileno()).st_size if file else 0

    @contextmanager
    def opened(self, name: str) -> Iterator[IO[bytes] | None]:
        """Give None for a file that is not there, as a clip may no longer be."""
        subfolder, _, own_name = name.rpartition("/")
        try:
            with self._subfolder(subfolder) as folder:
                descriptor = os.open(own_name, _FLAGS, dir_fd=folder)
        except FileNotFoundError:
            descriptor = None
        if descriptor is None:
            yield None
            return
        with os.fdopen(descriptor, "rb") as file:
            if not stat.S_ISREG(os.fstat(descriptor).st_mode):
                raise OSError(errno.EINVAL, "It is not a plain file", name)
            yield file

    def _read(self, name: str, size_bytes: int = -1) -> bytes:
        with self.opened(name) as file:
            return file.read(size_bytes) if file else b""

    def _tries(self, name: str) -> Iterator[None]:
        for _ in range(_TRIES):
            yield
            time.sleep(_PAUSE_S)
        cause = f"{self._path / name} changed too quickly to be copied"
        raise DataError(cause, "Try again, or stop the device first.")

    def remote_files(self) -> Iterator[tuple[str, IO[bytes]]]:
        """Give the operator's settings, with the models that they name.

        A model is written before the settings name it, and deleted only after they cease to. Once
        it is open, its deletion does no harm.
        """
        for _ in self._tries(REMOTE_STATE):
            with ExitStack() as stack:
                before = self._read(REMOTE_STATE)
                files = {x: stack.enter_context(self.opened(x)) for x in self.sizes_in(REMOTE)}
                if self._read(REMOTE_STATE) == before:
                    yield from ((name, file) for name, file in files.items() if file)
                    return

    def copy_history(self, scratch: Path) -> Path | None:
        """Make a checked copy, in one file, of the history as it was at one moment.

        SQLite's backup API would be locked out, since the device holds the file exclusively. So
        this copies the database, and then its write-ahead log. Every page that changed meanwhile
        is in that log, unless the log began again, which gives it a new header.
        """
        copy = scratch / HISTORY
        for _ in self._tries(HISTORY):
            before = self._generation()
            for name in (HISTORY, _LOG):
                with self.opened(name) as file, (scratch / name).open("wb") as target:
                    if file:
                        shutil.copyfileobj(file, target)
            if self._generation() == before:
                break
        if not copy.stat().st_size:
            return None
        try:
            with closing(sqlite3.connect(copy)) as database:
                database.execute("PRAGMA locking_mode = EXCLUSIVE")  # any disk can do that
                (verdict,) = database.execute("PRAGMA quick_check(1)").fetchone()
                database.execute("PRAGMA wal_checkpoint(TRUNCATE)")
        except sqlite3.Error as error:
            if not is_damage(error):
                raise OSError(errno.EIO, str(error), str(copy)) from error
            verdict = str(error)
        if verdict != "ok":
            cause = f"{self._path / HISTORY} is damaged, so no backup was made"
            raise DataError(cause, "Restore an earlier backup, or move that file away.")
        return copy

    def _generation(self) -> object:
        """Return what stays the same for as long as the log can mend a copy of the database."""
        with self.opened(HISTORY) as file:
            status = os.fstat(file.fileno()) if file else None
        if len(header := self._read(_LOG, _LOG_HEADER_BYTES)) == _LOG_HEADER_BYTES:
            return status and status.st_ino, header
        return status and (status.st_ino, status.st_size, status.st_mtime_ns)
