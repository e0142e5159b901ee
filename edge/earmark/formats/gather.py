"""Reads all the label tables of a folder, and says which recording each event belongs to."""

import logging
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath

from earmark.errors import DataError
from earmark.events import Event
from earmark.formats.labels import NameIndex, read_labels
from earmark.formats.review import is_review_table
from earmark.formats.rows import NotLabelsError

_log = logging.getLogger(__name__)

MANIFEST = "clips.csv"
_MAX_WARNINGS = 5


@dataclass
class Gathered:
    """By the recording's path within the folder."""

    events: dict[str, list[Event]] = field(default_factory=dict)
    in_test_split: set[str] = field(default_factory=set)
    covered_folders: set[PurePosixPath] = field(default_factory=set)  # by a table of many


def gather_labels(
    folder: Path, tables: Sequence[Path], index: NameIndex, label_column: str | None, strict: bool
) -> Gathered:
    """Unless `strict`, a file that is no label table is passed over."""
    gathered, by_table = Gathered(), dict[Path, dict[str, list[Event]]]()
    for table in tables:
        place = place_of(table, folder)
        own, column = index.find_for_table(place.as_posix()), label_column_of(table, label_column)
        try:
            everything = read_labels(table, column)
        except NotLabelsError:
            if strict:
                raise
            _log.info("%s is not a label table, so it is ignored", table)
            continue
        for_training = read_labels(table, column, skip_test=True)
        listed = by_table[table] = {own: []} if own and not everything else {}
        for name, events in everything.items():
            found = index.find((place.parent / name).as_posix()) if name else own
            found = found or (own if len(everything) == 1 else None)
            if found is None:
                raise DataError(
                    f"{table} labels {name or 'a recording of its own name'}, "
                    f"which is not in {folder}",
                    "Add the recording, or correct the name.",
                )
            if own is None and len(everything) > 1:
                gathered.covered_folders.add(PurePosixPath(found).parent)
            if name not in for_training:
                gathered.in_test_split.add(found)
            listed.setdefault(found, []).extend(for_training.get(name, events))
    for name, used in tables_in_force(by_table).items():
        gathered.events[name] = [event for table in used for event in by_table[table][name]]
    return gathered


def place_of(table: Path, folder: Path) -> Path:
    """Its path within the folder. One that lies elsewhere counts as being at the top."""
    return table.relative_to(folder) if table.is_relative_to(folder) else Path(table.name)


def label_column_of(table: Path, label_column: str | None) -> str | None:
    """`--label-column` is for the user's own tables, which a review table may lie among."""
    return None if label_column and is_review_table(table) else label_column


def tables_in_force(listed: Mapping[Path, Collection[str]]) -> dict[str, list[Path]]:
    """From each table's recordings, each recording's tables. A review takes the others' place."""
    by_name: dict[str, list[Path]] = {}
    for table, names in listed.items():
        for name in names:
            by_name.setdefault(name, []).append(table)
    shared = {table for tables in by_name.values() if len(tables) > 1 for table in tables}
    reviews, notes = set(filter(is_review_table, shared)), dict[str, int]()
    for name, tables in by_name.items():
        own = [table for table in tables if table in reviews]
        if len(own) > 1:
            cause = f"{own[0]} and {own[1]} are both reviews of {name}"
            raise DataError(cause, "Move the older one out of the folder.")
        for other in (table for table in tables if table != (own or tables)[0]):
            if own:
                notes[f"{own[0]} is used in place of {other}, which it corrects."] = logging.INFO
            else:
                note = f"{tables[0]} and {other} label the same recordings, and both are used."
                notes[f"Warning: {note}"] = logging.WARNING
        by_name[name] = own or tables
    for note, level in list(notes.items())[:_MAX_WARNINGS]:
        _log.log(level, "%s", note)
    return by_name
