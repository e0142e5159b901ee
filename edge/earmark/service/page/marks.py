"""What a person says of the events, and the lesson that follows from it."""

import contextlib
import os
import shutil
import threading
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal

import msgspec
from msgspec import Meta, Struct

from earmark.delivery.history import History
from earmark.detectors.lesson import MAX_MARKS, Example, Lesson
from earmark.errors import DeliveryError, SettingError
from earmark.formats.labels import MAX_LABEL_LENGTH, tidy_label
from earmark.support.files import replacing

FOLDER_NAME = "marks"
_SWITCH = "lesson"


class MarkChange(Struct, frozen=True, forbid_unknown_fields=True):
    """None takes a mark away. A wrong event may be given the label that it should have had."""

    mark: Literal["right", "wrong"] | None
    true_label: Annotated[str, Meta(max_length=MAX_LABEL_LENGTH)] = ""


@dataclass(frozen=True)
class Marked:
    """A marked event."""

    label: str
    true_label: str | None
    is_right: bool
    score: float
    length_s: float
    clip: str | None
    clip_onset_s: float | None
    model_sha256: str | None
    packed: bytes | None

    def examples(self) -> list[Example]:
        if not (self.model_sha256 and self.packed):
            return []
        embeddings = msgspec.msgpack.decode(self.packed, type=tuple[bytes, ...])
        verdicts = {self.label: self.is_right} | (
            {self.true_label: True} if self.true_label else {}
        )
        return [Example(self.model_sha256, *each, embeddings) for each in verdicts.items()]


class Marks:
    """A marked event and its clip outlive their quotas. Every change reaches `lesson` at once."""

    def __init__(self, history: History, lesson: Lesson) -> None:
        self._history, self._lesson = history, lesson
        self._folder = history.state_dir / FOLDER_NAME
        self._teaching = threading.Lock()
        with contextlib.suppress(DeliveryError):
            self._teach()

    def all(self) -> list[Marked]:
        with self._history.transaction() as database:
            rows = database.execute(
                """SELECT label, true_label, mark = 'right', score, (offset_ms - onset_ms) / 1000.0,
                clip, clip_onset_s, model_sha256, packed
                FROM events LEFT JOIN embeddings USING (number) WHERE mark IS NOT NULL"""
            ).fetchall()
        return [Marked(label, truly, bool(right), *rest) for label, truly, right, *rest in rows]

    def change(self, event_id: str, change: MarkChange) -> None:
        with self._history.transaction() as database:
            sql = "SELECT label, clip, mark, offset_ms FROM events WHERE id = ?"
            if not (row := database.execute(sql, (event_id,)).fetchone()) or row[3] is None:
                raise SettingError("That event has not ended, or is no longer kept", "Reload.")
            label, clip, earlier, _ = row
            mark, truly = change.mark, tidy_label(change.true_label) if change.mark else ""
            if truly:
                mark, truly = (
                    ("right", "") if truly.casefold() == label.casefold() else ("wrong", truly)
                )
            (count,) = database.execute(
                "SELECT COUNT(*) FROM events WHERE mark IS NOT NULL"
            ).fetchone()
            if mark and not earlier and count >= MAX_MARKS:
                cause = f"There are {MAX_MARKS:,} marks, which is the most"
                raise SettingError(cause, "Download them, and forget those of a class.")
            if clip and mark:
                self._keep_clip(clip)
            sql = "UPDATE events SET mark = ?, true_label = ? WHERE id = ?"
            database.execute(sql, (mark, truly or None, event_id))
            database.execute("INSERT OR IGNORE INTO labels VALUES (?)", (truly or label,))
        if clip and not mark:
            self._drop_clip(clip)
        self._teach()

    def forget(self, label: str) -> None:
        """The marks of every event that was reported as this class."""
        where = "WHERE mark IS NOT NULL AND label = ?"
        with self._history.transaction() as database:
            clips = database.execute(
                f"SELECT clip FROM events {where} AND clip NOT NULL", (label,)
            ).fetchall()
            database.execute(f"UPDATE events SET mark = NULL, true_label = NULL {where}", (label,))
        for (clip,) in clips:
            self._drop_clip(clip)
        self._teach()

    @property
    def is_teaching(self) -> bool:
        with self._history.transaction() as database:
            row = database.execute(
                "SELECT is_on FROM switches WHERE name = ?", (_SWITCH,)
            ).fetchone()
        return not row or bool(row[0])

    def set_teaching(self, is_on: bool) -> None:
        with self._history.transaction() as database:
            database.execute("REPLACE INTO switches VALUES (?, ?)", (_SWITCH, is_on))
        self._teach()

    def clip_of(self, event_id: str) -> Path | None:
        with self._history.transaction() as database:
            row = database.execute("SELECT clip FROM events WHERE id = ?", (event_id,)).fetchone()
        return self.find_clip(row[0]) if row and row[0] else None

    def find_clip(self, clip: str) -> Path | None:
        """`clip` is as in the event's message."""
        places = (self._kept(clip), self._history.state_dir / clip)
        return next((path.absolute() for path in places if path.is_file()), None)

    def _teach(self) -> None:
        with self._teaching:
            marked = self.all() if self.is_teaching else []
            self._lesson.learn(example for each in marked for example in each.examples())

    def _kept(self, clip: str) -> Path:
        return self._folder / Path(clip).name

    def _keep_clip(self, clip: str) -> None:
        path = self.find_clip(clip)
        if path and not self._kept(clip).exists():
            with replacing(self._kept(clip)) as partial:
                try:
                    os.link(path, partial)
                except OSError:  # a FAT card has no links
                    shutil.copyfile(path, partial)

    def _drop_clip(self, clip: str) -> None:
        with contextlib.suppress(OSError):
            self._kept(clip).unlink()
