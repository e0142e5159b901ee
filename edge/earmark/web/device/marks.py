"""What a person says of the events, and the lesson that follows from it."""

import contextlib
import os
import shutil
import sqlite3
import threading
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal

import msgspec
from msgspec import Meta, Struct

from earmark.delivery.history import IS_COUNTED, LABEL, History
from earmark.detectors.lesson import MAX_MARKS, Example, Lesson, pack
from earmark.errors import DeliveryError, SettingError
from earmark.events import Event
from earmark.inference.card import ModelCard
from earmark.support.arrays import Floats
from earmark.support.clock import read_clock, unix_s
from earmark.support.files import replacing
from earmark.tables.labels import MAX_LABEL_LENGTH, tidy_label

FOLDER_NAME = "marks"
_SWITCH = "lesson"
_UNMARKED_KEPT_S = 7 * 86_400
_RUN = "(SELECT MAX(first_number) FROM runs WHERE first_number <= number)"
_LONGEST_NEIGHBOUR_MS = 3_600_000  # so that a download need not scan the history for each clip


class MarkChange(Struct, frozen=True, forbid_unknown_fields=True):
    """None takes a mark away. A wrong event may be given the label that it should have had."""

    mark: Literal["right", "wrong"] | None
    true_label: Annotated[str, Meta(max_length=MAX_LABEL_LENGTH)] = ""


@dataclass(frozen=True)
class Marked:
    """A marked event."""

    id: str
    label: str
    true_label: str | None
    is_right: bool
    score: float
    length_s: float
    clip: str | None
    clip_onset_s: float | None
    embeddings: Mapping[str, tuple[bytes, ...]]  # by the hash of each model that has heard it
    onset_ms: int = 0
    input: str | None = None
    bearing_deg: float | None = None
    side: str | None = None
    latitude: float | None = None
    longitude: float | None = None

    def concerns(self, card: ModelCard) -> bool:
        return self.label in card.labels or self.true_label in card.labels

    def examples(self) -> list[Example]:
        verdicts = {self.label: self.is_right} | (
            {self.true_label: True} if self.true_label else {}
        )
        name = Path(self.clip or "").name
        return [
            Example(sha256, *verdict, embeddings, name)
            for sha256, embeddings in self.embeddings.items()
            for verdict in verdicts.items()
        ]


class Marks:
    """A marked event and its clip outlive their quotas. Every change reaches `lesson` at once."""

    def __init__(self, history: History, lesson: Lesson) -> None:
        self._history, self._lesson = history, lesson
        self._folder = history.state_dir / FOLDER_NAME
        self._teaching = threading.Lock()
        self.revision = 0  # it rises whenever an event is marked
        self.on_mark: Callable[[], None] = lambda: None
        with contextlib.suppress(DeliveryError):
            self.teach()

    def all(self) -> list[Marked]:
        heard: dict[str, dict[str, tuple[bytes, ...]]] = defaultdict(dict)
        with self._history.transaction() as database:
            rows = database.execute(
                """SELECT id, label, true_label, mark = 'right', score,
                (offset_ms - onset_ms) / 1000.0, clip, clip_onset_s, onset_ms, input,
                bearing_deg, side, latitude, longitude
                FROM events WHERE mark IS NOT NULL"""
            ).fetchall()
            for table in ("relearned", "embeddings"):
                sql = f"""SELECT id, model_sha256, packed FROM events CROSS JOIN {table}
                    USING (number) WHERE mark IS NOT NULL"""
                for event_id, sha256, packed in database.execute(sql):
                    heard[event_id][sha256] = msgspec.msgpack.decode(packed, type=tuple[bytes, ...])
        return [
            Marked(key, label, truly, bool(right), score, length_s, clip, at, heard[key], *rest)
            for key, label, truly, right, score, length_s, clip, at, *rest in rows
        ]

    def others_in_clip(self, marked: Marked, clip_s: float) -> list[tuple[Event, bool]]:
        """Finds the other real events in a mark's clip, and whether a person has checked each."""
        sql = f"""WITH clip AS (
                SELECT input AS source, onset_ms - 1000 * COALESCE(clip_onset_s, 0) AS start_ms,
                    {_RUN} AS run
                FROM events WHERE id = :id)
            SELECT {LABEL}, (onset_ms - start_ms) / 1000.0, (offset_ms - start_ms) / 1000.0, score,
                mark IS NOT NULL
            FROM clip CROSS JOIN events WHERE id != :id AND input IS source AND {IS_COUNTED}
            AND onset_ms BETWEEN start_ms - {_LONGEST_NEIGHBOUR_MS} AND start_ms + 1000 * :clip_s
            AND offset_ms > start_ms AND {_RUN} IS run"""
        with self._history.transaction() as database:
            rows = database.execute(sql, {"id": marked.id, "clip_s": clip_s}).fetchall()
        return [(Event(*row), bool(is_checked)) for *row, is_checked in rows]

    def add_embeddings(self, event_id: str, sha256: str, embeddings: Sequence[Floats]) -> None:
        """Stores how another model hears an event's clip. `teach` brings it into the lesson."""
        packed = msgspec.msgpack.encode(list(map(pack, embeddings)))
        with self._history.transaction() as database:
            sql = "REPLACE INTO relearned SELECT number, ?, ? FROM events WHERE id = ?"
            database.execute(sql, (sha256, packed, event_id))

    def drop_embeddings_except(self, sha256s: Collection[str]) -> None:
        """Drops what was worked out for other models, but never what a model heard live."""
        places = ", ".join("?" * len(sha256s))
        with self._history.transaction() as database:
            sql = f"DELETE FROM relearned WHERE model_sha256 NOT IN ({places})"
            database.execute(sql, tuple(sha256s))

    def change(self, changes: Mapping[str, MarkChange], labels: Collection[str] = ()) -> None:
        """Make all of these changes, by event, or none. `labels` are the models' classes."""
        with self._history.transaction() as database:
            heard = [label for (label,) in database.execute("SELECT label FROM labels")]
            for event_id, change in changes.items():
                self._change(database, event_id, change, [*labels, *heard])
            sql = "SELECT COUNT(*) FROM events WHERE mark IS NOT NULL"
            if database.execute(sql).fetchone()[0] > MAX_MARKS:
                cause = f"There are {MAX_MARKS:,} marks, which is the most"
                raise SettingError(cause, "Download them, and forget those of a class.")
            # Last, so that a refused change leaves no file behind.
            sql = "SELECT clip FROM events WHERE id = ? AND mark NOT NULL AND clip NOT NULL"
            for event_id in changes:
                for (clip,) in database.execute(sql, (event_id,)).fetchall():
                    self._keep_clip(clip)
        self.revision += 1
        self.on_mark()
        self.teach()

    def _change(
        self, database: sqlite3.Connection, event_id: str, change: MarkChange, known: Sequence[str]
    ) -> None:
        sql = "SELECT label, mark, number FROM events WHERE id = ? AND offset_ms NOT NULL"
        if not (row := database.execute(sql, (event_id,)).fetchone()):
            raise SettingError("That event has not ended, or is no longer kept", "Reload.")
        label, earlier, number = row
        mark, truly = change.mark, tidy_label(change.true_label) if change.mark else ""
        if truly:
            truly = next((x for x in (label, *known) if x.casefold() == truly.casefold()), truly)
            mark, truly = ("right", "") if truly == label else ("wrong", truly)
        sql = "UPDATE events SET mark = ?, true_label = ? WHERE number = ?"
        database.execute(sql, (mark, truly or None, number))
        database.execute("INSERT OR IGNORE INTO labels VALUES (?)", (truly or label,))
        if mark:
            database.execute("DELETE FROM unmarked WHERE number = ?", (number,))
        elif earlier:
            sql = "REPLACE INTO unmarked VALUES (?, ?, ?)"
            database.execute(sql, (number, unix_s(), read_clock().synced))

    def expire_unmarked(self) -> None:
        """Hands events back to their quotas a week after their marks were taken away."""
        with self._history.transaction() as database:
            if read_clock().synced:  # setting the clock must not end the week
                sql = """UPDATE unmarked SET at_unix_s = ?, was_clock_synced = 1
                    WHERE NOT was_clock_synced"""
                database.execute(sql, (unix_s(),))
            sql = """SELECT number, clip FROM unmarked JOIN events USING (number)
                WHERE at_unix_s < ? OR number NOT IN
                    (SELECT number FROM unmarked ORDER BY at_unix_s DESC LIMIT ?)"""
            limits = (unix_s() - _UNMARKED_KEPT_S, MAX_MARKS)
            for number, clip in database.execute(sql, limits).fetchall():
                if clip:
                    self._drop_clip(clip)
                database.execute("DELETE FROM unmarked WHERE number = ?", (number,))

    def forget(self, label: str) -> dict[str, MarkChange]:
        """Unmark every event that was reported as this class. Return what would undo that."""
        with self._history.transaction() as database:
            sql = "SELECT id, mark, true_label FROM events WHERE mark NOT NULL AND label = ?"
            rows = database.execute(sql, (label,)).fetchall()
        self.change({event_id: MarkChange(None) for event_id, *_ in rows})
        return {event_id: MarkChange(mark, truly or "") for event_id, mark, truly in rows}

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
        self.teach()

    def clip_of(self, event_id: str) -> Path | None:
        with self._history.transaction() as database:
            row = database.execute("SELECT clip FROM events WHERE id = ?", (event_id,)).fetchone()
        return self.find_clip(row[0]) if row else None

    def find_clip(self, clip: str | None) -> Path | None:
        """`clip` is as in the event's message."""
        if not clip:
            return None
        places = (self._kept(clip), self._history.state_dir / clip)
        return next((path.absolute() for path in places if path.is_file()), None)

    def teach(self) -> None:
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
