"""What the device's SQLite files share: safe commits, and telling damage from a full disk."""

import contextlib
import sqlite3
import time
from pathlib import Path

from earmark.errors import DeliveryError


def is_damage(error: Exception) -> bool:
    """Whether the file itself is bad. Otherwise the disk is full or failing, and may recover."""
    if not isinstance(error, sqlite3.Error):
        return True
    code = getattr(error, "sqlite_errorcode", sqlite3.SQLITE_CORRUPT) & 0xFF
    return code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR)


def connect(path: Path, newest_version: int) -> sqlite3.Connection:
    """For one process alone, and so that a commit outlives a power cut."""
    connection = sqlite3.connect(path, check_same_thread=False)
    try:
        # Exclusive locking needs no shared-memory file, which a full disk could not hold.
        connection.execute("PRAGMA locking_mode = EXCLUSIVE")
        (version,) = connection.execute("PRAGMA user_version").fetchone()
        if version > newest_version:
            raise DeliveryError(
                f"{path} has format {version}, and this Earmark reads {newest_version}",
                "Upgrade Earmark, or use another --state-dir.",
            )
        connection.execute("PRAGMA synchronous = FULL")
        connection.execute("PRAGMA cache_size = -512")
    except BaseException:
        connection.close()
        raise
    return connection


def set_aside(path: Path) -> Path:
    """Renames a closed database and its journal."""
    aside = path.with_name(f"{path.stem}.damaged-{time.time_ns()}.sqlite")
    for suffix in ("-wal", "-journal", ""):
        with contextlib.suppress(FileNotFoundError):
            Path(f"{path}{suffix}").rename(f"{aside}{suffix}")
    return aside
