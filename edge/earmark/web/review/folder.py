"""A folder of recordings under review, and the one table that its edits are saved to."""

import os
import re
import threading
import uuid
from collections.abc import Sequence
from pathlib import Path

from earmark.errors import DataError, EarmarkError, SettingError
from earmark.events import Event
from earmark.recordings.player_time import true_events
from earmark.support.files import write_atomically
from earmark.support.folders import list_folder
from earmark.support.names import counted, printable
from earmark.tables.gather import (
    MANIFEST,
    essence,
    events_by_recording,
    pair_with_recordings,
    read_tables,
    warn_of_unpaired,
)
from earmark.tables.labels import TABLE_SUFFIXES, with_one_spelling
from earmark.tables.names import NameIndex, mention_of
from earmark.tables.review import (
    FILE_NAME,
    HEADER,
    Reviewed,
    is_review_table,
    read_review,
    review_line,
)
from earmark.web.review.edits import Edit, locate

# What Audacity calls a label track until someone names it.
_UNNAMED_TRACK = re.compile(r"(?i)labels?(?: track)?(?: \d+)?")

Events = dict[str, list[Reviewed]]  # by the recording's name


def review_table_for(folder: Path, table: Path | None) -> Path:
    """TABLE itself only if it is a review already, so that no other table is ever overwritten."""
    if table and is_review_table(table):
        return table
    # The report's download may have any name, and a second review beside it would be refused.
    if os.access(folder, os.W_OK) and len(reviews := _reviews_at_top(folder)) == 1:
        return reviews[0]
    if os.access(folder, os.W_OK) or (folder / FILE_NAME).exists():
        return folder / FILE_NAME
    if table is None:
        fix = "Give a table that lies in a folder which you can write to."
        raise SettingError(f"{folder} is read-only, so the edits could not be saved", fix)
    return table.with_name(f"{table.stem}.{FILE_NAME}")


def _reviews_at_top(folder: Path) -> list[Path]:
    tables = (x for x in folder.glob("[!.]*") if x.suffix.lower() in TABLE_SUFFIXES)
    return sorted(filter(is_review_table, tables))


class ReviewFolder:
    """Any thread may edit. `notes` say what a person should know of the tables that were opened."""

    def __init__(
        self, folder: Path, names: Sequence[str], table: Path | None, label_column: str | None
    ) -> None:
        self._folder, self._names, self._index = folder, set(names), NameIndex(names)
        self.path, self._lock = review_table_for(folder, table), threading.Lock()
        self._table = table if table != self.path else None
        if table:
            others = [table] if self._table else []
            reviews = _reviews_at_top(folder) if self._table else []
        else:
            others = [x for x in list_folder(folder, TABLE_SUFFIXES).paths if x.name != MANIFEST]
            reviews = list(filter(is_review_table, others))
        self._other_reviews = [each for each in reviews if each != self.path]
        others = [each for each in others if each not in (self.path, *reviews)]
        self._detected = _read_detected(folder, names, others, label_column, bool(table))
        self._load()

    def _load(self) -> None:
        stamp = _stamp(self.path)
        self.notes: list[str] = []
        reviewed = self._read_reviews([*self._other_reviews, *([self.path] if stamp else [])])
        if self._table and reviewed:
            self._add_given_events(self._table, reviewed)
        elif count := sum(len(self._lacking(*each)) for each in reviewed.items()):
            self.notes.append(
                f"The folder's other tables have {counted(count, 'event')} that the review lacks. "
                "To add a table's events, give that table after the folder."
            )
        unseen = (name for name in self._detected if name not in reviewed)
        self._events = reviewed | {x: list(map(Reviewed, self._detected[x])) for x in unseen}
        # Kept, since writing every row again would make each edit of a long recording slow.
        self._rows = {name: [_row(name, x) for x in own] for name, own in self._events.items()}
        self._lines = {name: _joined(name, rows) for name, rows in self._rows.items()}
        self._listed, self._stamp = set(self._events), stamp
        # A revision is this reading of the table, and the number of edits since.
        self._reading, self._edited = uuid.uuid4().hex, list[str]()

    def _read_reviews(self, paths: Sequence[Path]) -> Events:
        """The table that is saved to takes the place of older ones, from which it may have come."""
        events, sources = Events(), dict[str, Path]()
        for path in paths:
            listed, replaced = read_review(path, path == self.path), dict[Path, str]()
            mentions = [mention_of(path, self._folder, name, False) for name in listed]
            keys = self._index.match(mentions).keys
            for each in mentions:
                # A recording that has gone keeps its rows, in case it comes back.
                name = keys.get(each, each.shown)
                if sources.get(name, path) != path:
                    replaced[sources[name]] = name
                events[name], sources[name] = listed[each.written], path
            for other, name in replaced.items():
                older, newer = sorted([other, path], key=lambda each: _stamp(each) or (0, 0))
                if newer != self.path:
                    cause = f"{older} and the newer {newer} are both reviews of {name}"
                    raise DataError(cause, "Move one out of the folder, or give it as the table.")
                self.notes.append(printable(f"{newer.name} is used in place of the older {older}."))
        return events

    def _lacking(self, name: str, own: Sequence[Reviewed]) -> list[Event]:
        """Finds the events that the other tables give a recording, and that its review does not."""
        if not (detected := self._detected.get(name)):
            return []
        known = {essence(x) for each in own for x in (each.event, each.detected) if x}
        return [each for each in detected if essence(each) not in known]

    def _add_given_events(self, table: Path, reviewed: Events) -> None:
        """A card has one review, so the events of a table that is new to it join that review."""
        rows = (each.event.label for own in reviewed.values() for each in own)
        spellings, count = {label.casefold(): label for label in set(rows)}, 0
        for name, own in reviewed.items():
            new = self._lacking(name, own)
            own.extend(map(Reviewed, with_one_spelling(new, spellings)))
            count += len(new)
        if count:
            note = (
                f"{table.name} has {counted(count, 'event')} that the earlier review lacks. Both "
                f"tables' events are shown, and the next edit saves them all to {self.path.name}."
            )
            self.notes.append(printable(note))

    def _catch_up(self) -> str:
        """Takes in another program's changes, and returns the revision."""
        try:
            if _stamp(self.path) != self._stamp:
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
            own[place], rows[place] = edited, [_row(name, each) for each in edited]
            lines = self._lines | {name: _joined(name, rows)}
            if not own and name not in self._listed:
                del lines[name]  # an addition was undone, so nothing is known of it
            write_atomically(
                self.path, b"".join([HEADER.encode(), *map(lines.__getitem__, sorted(lines))])
            )
            self._events[name], self._rows[name], self._lines = own, rows, lines
            self._stamp = _stamp(self.path)
            self._edited.append(name)
            return before, f"{self._reading}-{len(self._edited)}"


def _read_detected(
    folder: Path, names: Sequence[str], paths: list[Path], label_column: str | None, is_given: bool
) -> dict[str, list[Event]]:
    """Reads the tables that are no reviews. `is_given` if the user named the table."""
    tables = read_tables(folder, paths, label_column, strict=is_given)
    tables.raise_faults()
    matches = pair_with_recordings(tables, names)
    for each in tables.mentions if len(names) == 1 else ():
        # A table that names no recording can mean only this one.
        if not each.written and (is_given or _UNNAMED_TRACK.fullmatch(each.table.stem)):
            matches.keys[each] = names[0]
    warn_of_unpaired(tables, matches)
    if is_given and any(each.labels for each in tables.read.values()) and not matches.keys:
        raise DataError(f"{paths[0]} labels no recording in {folder}", "Give the card's own table.")
    detected = events_by_recording(
        tables, matches.keys, lambda name, events: true_events(folder / name, events)
    )
    spellings: dict[str, str] = {}
    return {name: with_one_spelling(own, spellings) for name, own in detected.items()}


def _row(name: str, each: Reviewed) -> tuple[float, str]:
    return each.event.onset_s, review_line(name, each)


def _joined(name: str, rows: Sequence[tuple[float, str]]) -> bytes:
    text = "".join(line for _, line in sorted(rows)) or review_line(name, None)
    return text.encode(errors="replace")


def _stamp(path: Path) -> tuple[int, int] | None:
    try:
        stat = path.stat()
    except OSError:
        return None
    return stat.st_mtime_ns, stat.st_size
