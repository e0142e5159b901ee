"""Moves into the outbox what its format 1 left to files of their own.

An old file is deleted only after its contents have been committed, and reading it twice adds
nothing. So the power may fail at any point, and a full disk only postpones the move.
"""

import contextlib
import logging
import sqlite3
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import msgspec

from earmark.messages.clips import ClipHeader
from earmark.outbox.clips import OwedClip, Stage
from earmark.outbox.copies import Copies
from earmark.outbox.file import FULL_DISK_BYTES, Ledger, OutboxFile, write_ledger
from earmark.outbox.records import Post, Records
from earmark.support.sqlite_files import connect, is_damage, set_aside

_log = logging.getLogger(__name__)

_CLIP_HEADERS: dict[Stage, str] = {
    "processed": "unconfirmed-clips/[0-9]*.processed",
    "sent": "unconfirmed-clips/[0-9]*.sent",
    "waiting": "outgoing/[0-9]*.json",
}
# They get numbers below those of any new copy, since they are older.
_OLD_COPIES = """SELECT number - 1 - (SELECT max(number) FROM copies), id, phase, payload, resends,
    coalesce(number >= (SELECT min(heard) FROM collector), 0) FROM copies"""


class OldStores:
    """Takes the posts and the clips at once. The copies may be many, so they wait for room."""

    def __init__(self, folder: Path, posts: Records[Post], clips: Records[OwedClip]) -> None:
        self._taken: list[Path] = []
        self._copies = _OldDatabase(folder / "unconfirmed.sqlite")
        self._take_posts(_OldDatabase(folder / "posts.sqlite"), posts)
        for stage, pattern in _CLIP_HEADERS.items():
            for path in sorted(folder.glob(pattern)):
                self._taken.append(path)
                clip = _old_clip(path, stage)
                clips.adopt(clip.id, clip)
        self.remain = bool(self._taken) or self._copies.path.exists()

    def _take_posts(self, old: "_OldDatabase", posts: Records[Post]) -> None:
        for (row,) in old.rows("posts", "SELECT CAST(post AS BLOB) FROM posts ORDER BY rowid"):
            try:
                post = msgspec.json.decode(row or b"", type=Post)
            except ValueError:
                posts.lost += 1
            else:
                posts.adopt(post.start.id, post)
        posts.lost += old.was_damaged  # at least one
        self._taken += old.files_read()

    def retire(self, file: OutboxFile, ledger: Ledger, copies: Copies) -> None:
        """Finish the move. All that the outbox holds must have just been saved."""
        _delete(self._taken)
        self._taken, old = [], self._copies
        size_bytes = sum(path.stat().st_size for path in old.files())
        if size_bytes and file.free_disk_bytes() < FULL_DISK_BYTES + 2 * size_bytes:
            return
        if list(old.rows("collector", "SELECT heard FROM collector")):
            ledger.has_collector = True
        else:
            for (dropped,) in old.rows("dropped", "SELECT total FROM dropped"):
                ledger.dropped_copies = max(ledger.dropped_copies, dropped)
        with file.transaction() as database:
            sql = "INSERT OR IGNORE INTO copies VALUES (?, ?, ?, ?, ?, ?)"
            database.executemany(sql, old.rows("copies", _OLD_COPIES))
            write_ledger(database, ledger)
        ledger.dropped_copies += old.was_damaged  # at least one
        copies.load()
        _delete(old.files_read())
        self.remain = False


class _OldDatabase:
    """Reads what it can. A damaged file is set aside, and one that cannot be opened is left."""

    def __init__(self, path: Path) -> None:
        self.path, self.was_damaged, self._has_failed = path, False, False

    def rows(self, table: str, query: str) -> Iterator[Any]:
        if not self.path.exists():
            return
        try:
            with contextlib.closing(connect(self.path, 1)) as database:
                if list(database.execute("SELECT 1 FROM sqlite_master WHERE name = ?", [table])):
                    yield from database.execute(query)
        except sqlite3.Error as error:
            _log.warning("Cannot move all of %s into the outbox: %s", self.path, error)
            self._has_failed, self.was_damaged = True, is_damage(error)
            if self.was_damaged:
                with contextlib.suppress(OSError):
                    set_aside(self.path)

    def files(self) -> list[Path]:
        """List its log first, since one that outlived its database would never be deleted."""
        paths = (Path(f"{self.path}-wal"), self.path)
        return [path for path in paths if path.exists()]

    def files_read(self) -> list[Path]:
        return [] if self._has_failed else self.files()


def _old_clip(path: Path, stage: Stage) -> OwedClip:
    """One whose header is damaged has no class, and so is counted as lost when its turn comes."""
    clip = OwedClip(path.stem.rpartition("_")[2], f"clips/{path.stem}.flac", "", None, stage)
    with contextlib.suppress(OSError, ValueError):
        header = msgspec.json.decode(path.read_bytes(), type=ClipHeader)
        clip.label, clip.input = header.label, header.input or None
    return clip


def _delete(paths: list[Path]) -> None:
    for path in paths:
        with contextlib.suppress(OSError):
            path.unlink()
            if path.suffix in (".processed", ".sent", ".json"):
                path.parent.rmdir()  # which works once it is empty
