"""A folder of recordings under review, and the one table that its edits are saved to."""

import logging
import os
import threading
import uuid
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Annotated

from msgspec import Meta, Struct

from earmark.errors import DataError, SettingError
from earmark.events import Event
from earmark.recordings.player_time import true_events
from earmark.support.files import write_atomically
from earmark.support.folders import list_folder
from earmark.tables.gather import (
    MANIFEST,
    events_by_recording,
    pair_with_recordings,
    read_tables,
    warn_of_unpaired,
)
from earmark.tables.labels import (
    MAX_LABEL_LENGTH,
    MAX_TIME_S,
    TABLE_SUFFIXES,
    tidy_label,
    with_one_spelling,
)
from earmark.tables.names import NameIndex, mention_of
from earmark.tables.review import (
    FILE_NAME,
    HEADER,
    Review,
    Reviewed,
    check_rewritable,
    is_review_table,
    read_review,
    review_line,
)
from earmark.web.server import ConflictError

_log = logging.getLogger(__name__)

_Time = Annotated[float, Meta(ge=0, le=MAX_TIME_S)]


class Edit(Struct, frozen=True, forbid_unknown_fields=True):
    """One event as it is to stand. A `place` just beyond its recording's events adds one."""

    revision: str
    recording: str
    place: Annotated[int, Meta(ge=0)]
    review: Review | None  # None takes an added event away again
    label: Annotated[str, Meta(max_length=MAX_LABEL_LENGTH)]
    onset: _Time
    offset: _Time


def review_table_for(folder: Path, table: Path | None) -> Path:
    """TABLE itself only if it is a review already, so that no other table is ever overwritten."""
    if table and is_review_table(table):
        return table
    # The report's download may have any name, and a second review beside it would be refused.
    beside = (x for x in folder.glob("[!.]*") if x.suffix.lower() in TABLE_SUFFIXES)
    if os.access(folder, os.W_OK) and len(reviews := list(filter(is_review_table, beside))) == 1:
        return reviews[0]
    if os.access(folder, os.W_OK) or (folder / FILE_NAME).exists():
        return folder / FILE_NAME
    if table is None:
        fix = "Give a table that lies in a folder which you can write to."
        raise SettingError(f"{folder} is read-only, so the edits could not be saved", fix)
    return table.with_name(f"{table.stem}.{FILE_NAME}")


class ReviewFolder:
    """Any thread may edit. An event keeps its place in its recording's list until a reload."""

    def __init__(
        self, folder: Path, names: Sequence[str], table: Path | None, label_column: str | None
    ) -> None:
        self._folder, self._names, self._index = folder, set(names), NameIndex(names)
        self.path, self._lock = review_table_for(folder, table), threading.Lock()
        others = [table] if table else list_folder(folder, TABLE_SUFFIXES).paths
        others = [x for x in others if x != self.path and (table or x.name != MANIFEST)]
        self._earlier_reviews = [] if table else list(filter(is_review_table, others))
        others = [each for each in others if each not in self._earlier_reviews]
        tables = read_tables(folder, others, label_column, strict=bool(table))
        tables.raise_faults()
        warn_of_unpaired(tables, matches := pair_with_recordings(tables, names))
        if table and any(each.labels for each in tables.read.values()) and not matches.keys:
            raise DataError(
                f"{table} labels no recording in {folder}", "Give the card's own table."
            )
        detected = events_by_recording(
            tables, matches.keys, lambda name, events: true_events(folder / name, events)
        )
        spellings: dict[str, str] = {}
        self._detected = {name: with_one_spelling(own, spellings) for name, own in detected.items()}
        self._load()
        if table and table != self.path and self.path.exists():
            _log.info("Going on with %s. To start afresh from %s, move it away.", self.path, table)

    def _load(self) -> None:
        if stamp := _stamp(self.path):
            check_rewritable(self.path)
        events = {name: list(map(Reviewed, own)) for name, own in self._detected.items()}
        for path in (*self._earlier_reviews, *([self.path] if stamp else [])):
            listed = read_review(path)
            mentions = [mention_of(path, self._folder, name, False) for name in listed]
            keys = self._index.match(mentions).keys
            # A recording that has gone keeps its rows, in case it comes back.
            events |= {keys.get(each, each.shown): listed[each.written] for each in mentions}
        self._events = {name: list[Reviewed | None](own) for name, own in events.items()}
        # Kept, since writing every row again would make each edit of a long recording slow.
        self._rows = {name: [_row(name, each) for each in own] for name, own in events.items()}
        self._lines = {name: _joined(name, rows) for name, rows in self._rows.items()}
        self._stamp, self._revision = stamp, uuid.uuid4().hex

    def read(self) -> tuple[str, dict[str, list[Reviewed | None]]]:
        """The revision, and each recording's events. Another program's changes are taken in."""
        with self._lock:
            if _stamp(self.path) != self._stamp:
                self._load()
            return self._revision, {name: list(own) for name, own in self._events.items()}

    def edit(self, edit: Edit) -> str:
        """Saves it, or changes nothing. Returns the new revision."""
        with self._lock:
            if edit.revision != self._revision or _stamp(self.path) != self._stamp:
                cause = f"{self.path.name} has been changed in another window or program"
                raise ConflictError(cause, "Reload this page.")
            own = list(self._events.get(edit.recording, []))
            if edit.recording not in self._names or edit.place > len(own):
                raise SettingError("There is no such event", "Reload this page.")
            rows, place = (
                list(self._rows.get(edit.recording, [])),
                slice(edit.place, edit.place + 1),
            )
            own[place] = [edited := _edited([*own, None][edit.place], edit)]
            rows[place] = [_row(edit.recording, edited)]
            lines = self._lines | {edit.recording: _joined(edit.recording, rows)}
            if not any(own):
                del lines[edit.recording]  # an addition was undone, so nothing is known of it
            text = HEADER + "".join(lines[name] for name in sorted(lines))
            write_atomically(self.path, text.encode(errors="replace"))
            self._events[edit.recording], self._rows[edit.recording], self._lines = own, rows, lines
            self._stamp, self._revision = _stamp(self.path), uuid.uuid4().hex
            return self._revision


def _row(name: str, each: Reviewed | None) -> tuple[float, str]:
    return (each.event.onset_s, review_line(name, each)) if each else (0, "")


def _joined(name: str, rows: Sequence[tuple[float, str]]) -> str:
    return "".join(line for _, line in sorted(rows)) or review_line(name, None)


def _edited(old: Reviewed | None, edit: Edit) -> Reviewed | None:
    label = tidy_label(edit.label)
    if not label or edit.offset < edit.onset:
        raise DataError("An event needs a label, and must end after it begins", "Correct it.")
    if old is None or old.review == "added":
        added = Reviewed(Event(label, edit.onset, edit.offset), "added")
        return None if edit.review in (None, "rejected") else added
    detected = old.detected or old.event
    event = replace(detected, label=label, onset_s=edit.onset, offset_s=edit.offset)
    if edit.review in (None, "rejected"):
        return Reviewed(detected, "rejected", detected)
    if event != detected:
        return Reviewed(event, "corrected", detected)
    return Reviewed(event, "unchecked" if edit.review == "unchecked" else "confirmed")


def _stamp(path: Path) -> tuple[int, int] | None:
    try:
        stat = path.stat()
    except OSError:
        return None
    return stat.st_mtime_ns, stat.st_size
