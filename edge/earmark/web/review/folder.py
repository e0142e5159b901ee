"""A folder of recordings under review, and the one table that its edits are saved to."""

import threading
import uuid
from collections.abc import Sequence
from pathlib import Path

from earmark.errors import DataError, EarmarkError, SettingError
from earmark.support.files import write_atomically
from earmark.survey.reviewed import Events, ReviewedEvents, stamp_of
from earmark.tables.review import (
    HEADER,
    Reviewed,
    review_line,
)
from earmark.web.review.edits import Edit, locate


class ReviewFolder:
    """Any thread may edit. `notes` say what a person should know of the tables that were opened."""

    def __init__(
        self, folder: Path, names: Sequence[str], table: Path | None, label_column: str | None
    ) -> None:
        self._names, self._tables = set(names), ReviewedEvents(folder, names, table, label_column)
        self.path, self._lock = self._tables.path, threading.Lock()
        self._load()

    def _load(self) -> None:
        stamp = stamp_of(self.path)
        self._events, self.notes = self._tables.read(to_rewrite=True), self._tables.notes
        # Kept, since writing every row again would make each edit of a long recording slow.
        self._rows = {name: [self._row(name, x) for x in own] for name, own in self._events.items()}
        self._lines = {name: self._joined(name, rows) for name, rows in self._rows.items()}
        self._listed, self._stamp = set(self._events), stamp
        # A revision is this reading of the table, and the number of edits since.
        self._reading, self._edited = uuid.uuid4().hex, list[str]()

    def _catch_up(self) -> str:
        """Takes in another program's changes, and returns the revision."""
        try:
            if stamp_of(self.path) != self._stamp:
                self._load()
        except DataError as error:
            # It is no fault of the request, so the page keeps its edit and tries again.
            raise EarmarkError(error.cause, error.fix) from error
        return f"{self._reading}-{len(self._edited)}"

    def revision(self) -> str:
        with self._lock:
            return self._catch_up()

    def read(self, since: str = "") -> tuple[str, Events]:
        """Returns the revision, and the events of the recordings that may differ from `since`."""
        with self._lock:
            revision, (reading, _, count) = self._catch_up(), since.partition("-")
            is_known = reading == self._reading and count.isdecimal()
            names = set(self._edited[int(count) :]) if is_known else sorted(self._names)
            return revision, {name: list(self._events.get(name, [])) for name in names}

    def edit(self, edit: Edit) -> tuple[str, str]:
        """Saves it, or changes nothing. Returns the revisions before and after it."""
        with self._lock:
            before, name = self._catch_up(), edit.recording
            if name not in self._names:
                raise SettingError(f"{name} is no longer in the folder", "Reload this page.")
            own, rows = list(self._events.get(name, [])), list(self._rows.get(name, []))
            if not (found := locate(own, edit)):
                return before, before
            place, edited = found
            own[place], rows[place] = edited, [self._row(name, each) for each in edited]
            lines = self._lines | {name: self._joined(name, rows)}
            if not own and name not in self._listed:
                del lines[name]  # an addition was undone, so nothing is known of it
            write_atomically(
                self.path, b"".join([HEADER.encode(), *map(lines.__getitem__, sorted(lines))])
            )
            self._events[name], self._rows[name], self._lines = own, rows, lines
            self._stamp = stamp_of(self.path)
            self._edited.append(name)
            return before, f"{self._reading}-{len(self._edited)}"

    def _row(self, name: str, each: Reviewed) -> tuple[float, str]:
        is_kept = not self._tables.is_unchecked_match(name, each)
        return each.event.onset_s, review_line(name, each) if is_kept else ""

    def _joined(self, name: str, rows: Sequence[tuple[float, str]]) -> bytes:
        text = "".join(line for _, line in sorted(rows))
        # A name alone says that the recording has no events, which no search can show.
        if not text and (not rows or name in self._tables.listed):
            text = review_line(name, None)
        return text.encode(errors="replace")
