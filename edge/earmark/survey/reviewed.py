"""A folder's events as they stand: those of its tables, with what a person made of them."""

import os
from collections.abc import Sequence
from pathlib import Path

from earmark.errors import DataError, SettingError
from earmark.events import Event
from earmark.recordings.player_time import true_events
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
from earmark.tables.names import Mention, NameIndex, mention_of
from earmark.tables.review import (
    FILE_NAME,
    Reviewed,
    is_review_table,
    is_search_table,
    read_review,
)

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


class ReviewedEvents:
    """`path` is the review table, which need not exist yet.

    `notes` say what a person should know of the tables that `read` opened. `detected` holds
    the events of the tables that are no reviews, `doubts` the names that fit two recordings, and
    `listed` the recordings that the review names.
    """

    def __init__(
        self, folder: Path, names: Sequence[str], table: Path | None, label_column: str | None
    ) -> None:
        self._folder, self._index = folder, NameIndex(names)
        self.path = review_table_for(folder, table)
        self.notes: list[str] = []
        self._table = table if table != self.path else None
        if table:
            others = [table] if self._table else []
            reviews = _reviews_at_top(folder) if self._table else []
        else:
            others = [x for x in list_folder(folder, TABLE_SUFFIXES).paths if x.name != MANIFEST]
            reviews = list(filter(is_review_table, others))
        self._other_reviews = [each for each in reviews if each != self.path]
        others = [each for each in others if each not in (self.path, *reviews)]
        self.detected, self.doubts = _read_detected(
            folder, names, others, label_column, bool(table)
        )
        searches, matches = list(filter(is_search_table, others)), self.detected
        if searches != others:
            matches, _ = _read_detected(folder, names, searches, None, False)
        self._matches = {(name, essence(x)) for name, own in matches.items() for x in own}
        self.listed: set[str] = set()

    def is_unchecked_match(self, name: str, each: Reviewed) -> bool:
        """The review must not keep such a row of a search, or it would pass for a detection."""
        is_open = bool(self._matches) and each.review == "unchecked"
        return is_open and (name, essence(each.event)) in self._matches

    def read(self, to_rewrite: bool = False) -> Events:
        """`to_rewrite` refuses a review table that saving would lose a part of."""
        self.notes = []
        own = [self.path] if stamp_of(self.path) else []
        reviewed = self._read_reviews([*self._other_reviews, *own], to_rewrite)
        self.listed = set(reviewed)
        if self._table and reviewed:
            self._add_given_events(self._table, reviewed)
        elif count := sum(len(self._lacking(*each)) for each in reviewed.items()):
            self.notes.append(
                f"The folder's other tables have {counted(count, 'event')} that the review lacks. "
                "To add a table's events, give that table after the folder."
            )
        unseen = (name for name in self.detected if name not in reviewed)
        return reviewed | {x: list(map(Reviewed, self.detected[x])) for x in unseen}

    def _read_reviews(self, paths: Sequence[Path], to_rewrite: bool) -> Events:
        """The table that is saved to takes the place of older ones, from which it may have come."""
        events, sources = Events(), dict[str, Path]()
        for path in paths:
            listed, replaced = (
                read_review(path, to_rewrite and path == self.path),
                dict[Path, str](),
            )
            mentions = [mention_of(path, self._folder, name, False) for name in listed]
            matches = self._index.match(mentions)
            keys = matches.keys
            self.doubts |= matches.doubts
            for each in mentions:
                # A recording that has gone keeps its rows, in case it comes back.
                name = keys.get(each, each.shown)
                if sources.get(name, path) != path:
                    replaced[sources[name]] = name
                events[name], sources[name] = listed[each.written], path
            for other, name in replaced.items():
                older, newer = sorted([other, path], key=lambda each: stamp_of(each) or (0, 0))
                if newer != self.path:
                    cause = f"{older} and the newer {newer} are both reviews of {name}"
                    raise DataError(cause, "Move one out of the folder, or give it as the table.")
                self.notes.append(printable(f"{newer.name} is used in place of the older {older}."))
        return events

    def _lacking(self, name: str, own: Sequence[Reviewed]) -> list[Event]:
        """Finds the events that the other tables give a recording, and that its review does not."""
        if not (detected := self.detected.get(name)):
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
        if count and not self._matches:
            note = (
                f"{table.name} has {counted(count, 'event')} that the earlier review lacks. Both "
                f"tables' events are shown, and the next edit saves them all to {self.path.name}."
            )
            self.notes.append(printable(note))


def _read_detected(
    folder: Path, names: Sequence[str], paths: list[Path], label_column: str | None, is_given: bool
) -> tuple[dict[str, list[Event]], dict[Mention, DataError]]:
    """Reads the tables that are no reviews. `is_given` if the user named the table."""
    tables = read_tables(folder, paths, label_column, strict=is_given)
    tables.raise_faults()
    matches = pair_with_recordings(tables, names)
    for each in tables.mentions if len(names) == 1 else ():
        # A table that names no recording can mean only this one.
        if not each.written and is_given:
            matches.keys[each] = names[0]
    warn_of_unpaired(tables, matches)
    if is_given and any(each.labels for each in tables.read.values()) and not matches.keys:
        raise DataError(f"{paths[0]} labels no recording in {folder}", "Give the card's own table.")
    detected = events_by_recording(
        tables, matches.keys, lambda name, events: true_events(folder / name, events)
    )
    spellings: dict[str, str] = {}
    spelled = {name: with_one_spelling(own, spellings) for name, own in detected.items()}
    return spelled, {x: doubt for x, doubt in matches.doubts.items() if x not in matches.keys}


def stamp_of(path: Path) -> tuple[int, int] | None:
    try:
        stat = path.stat()
    except OSError:
        return None
    return stat.st_mtime_ns, stat.st_size
