"""The file that keeps waiting posts to `alerts.url` over a restart."""

import contextlib
import logging
import sqlite3
from collections.abc import Sequence
from pathlib import Path

import msgspec

from earmark.delivery.queued_event import QueuedEvent
from earmark.delivery.sqlite_files import QueueFile, is_damage
from earmark.errors import DeliveryError
from earmark.support.clock import read_clock, uptime_s

_log = logging.getLogger(__name__)

POSTS_VERSION = 1
FILE_NAME = "posts.sqlite"
_RESERVE_BYTES = 400_000
_TABLES = "CREATE TABLE IF NOT EXISTS posts (id TEXT NOT NULL UNIQUE, post BLOB NOT NULL);"


class Post(msgspec.Struct, frozen=True):
    """A start that is to be posted, and when it began to wait."""

    start: QueuedEvent
    queued_uptime_s: float

    @property
    def age_s(self) -> float:
        then, now = self.start.clock, read_clock()
        if then.boot_id == now.boot_id:
            return uptime_s() - self.queued_uptime_s
        if then.synced and now.synced:
            return now.boot_unix_s + uptime_s() - then.boot_unix_s - self.queued_uptime_s
        return uptime_s()  # how long the device was off is unknown


class PostFile:
    """Follows the queue of posts in memory. `lost` counts those that damage has cost."""

    def __init__(self, state_dir: Path) -> None:
        self._file = QueueFile(state_dir / FILE_NAME, POSTS_VERSION, _TABLES, _RESERVE_BYTES)
        self._saved: set[str] = set()
        self.lost = 0
        self.problem: str | None = None

    def load(self) -> list[Post]:
        posts = []
        try:
            if self._file.path.exists() and not self._file.is_blank():
                for (row,) in self._file.database().execute(
                    "SELECT post FROM posts ORDER BY rowid"
                ):
                    posts.append(msgspec.json.decode(row, type=Post))
            self._saved = {post.start.id for post in posts}
        except (sqlite3.Error, ValueError) as error:
            if not is_damage(error):
                fix = "Check its permissions and the card."
                raise DeliveryError(f"Cannot open {self._file.path}: {error}", fix) from error
            self.lost += 1  # at least
            self._start_afresh()
        self._file.keep_reserve()
        return posts

    def save(self, waiting: Sequence[Post]) -> int:
        """Return how many of them are not on the disk."""
        ids = {post.start.id for post in waiting}
        if ids != self._saved:
            new = [post for post in waiting if post.start.id not in self._saved]
            try:
                with self._file.transaction() as database:
                    database.executemany("DELETE FROM posts WHERE id = ?", zip(self._saved - ids))
                    database.executemany(
                        "REPLACE INTO posts VALUES (?, ?)",
                        ((post.start.id, msgspec.json.encode(post)) for post in new),
                    )
                self._saved = ids
            except sqlite3.Error as error:
                if is_damage(error):
                    self._start_afresh()
                self.problem = f"Cannot write {self._file.path}: {error}. Free some of the disk."
        if ids == self._saved:
            self.problem = None
        return len(ids - self._saved)

    def _start_afresh(self) -> None:
        self._saved = set()
        with contextlib.suppress(OSError):
            aside = self._file.set_aside()
            _log.warning("%s was damaged, and is kept as %s.", self._file.path, aside)

    def close(self) -> None:
        self._file.close()
