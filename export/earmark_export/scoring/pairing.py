"""Lines up a reference with an estimate, recording by recording."""

import contextlib
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

import soundfile

from earmark.errors import DataError
from earmark.events import Event
from earmark.formats.gather import label_column_of, tables_in_force
from earmark.formats.labels import TABLE_SUFFIXES, Labels, NameIndex, read_labels, with_one_spelling
from earmark.formats.rows import NotLabelsError
from earmark.support.folders import AUDIO_SUFFIXES, list_whole_folder


@dataclass(frozen=True)
class Paired:
    reference: list[list[Event]]
    estimate: list[list[Event]]
    lengths_s: list[float]


def pair_tables(reference: Path, estimate: Path, label_column: str | None = None) -> Paired:
    """Each is a table or a folder of them. A recording that one side lacks has no events there."""
    expected, found = _read(reference, label_column), _read(estimate, None)
    for one, other, path in ((expected, found, reference), (found, expected, estimate)):
        if "" in one:
            one[_name_for(path, other)] = one.pop("")
    index = NameIndex(expected)
    both = {name: (events, list[Event]()) for name, events in expected.items()}
    matches = {name: index.find(name) for name in found}
    for name, match in matches.items():
        both.setdefault(match or name, ([], []))[1].extend(found[name])
    if expected and found and not any(matches.values()):
        raise DataError(
            f"{reference} and {estimate} have no recording in common: "
            f"the first names {next(iter(expected))!r}, and the second {next(iter(found))!r}",
            "Name the recordings alike in both.",
        )
    spellings: dict[str, str] = {}
    sides = [[with_one_spelling(pair[i], spellings) for pair in both.values()] for i in (0, 1)]
    folder = reference if reference.is_dir() else reference.parent
    lengths_s = [_length_s(folder / name, [*a, *b]) for name, (a, b) in both.items()]
    return Paired(sides[0], sides[1], lengths_s)


def _read(path: Path, label_column: str | None) -> Labels:
    if not path.is_dir():
        return read_labels(path, label_column)
    # Each table's recordings by their path within the folder, with the name that it gives them.
    by_table: dict[Path, dict[str, tuple[str, list[Event]]]] = {}
    for table in list_whole_folder(path, TABLE_SUFFIXES).paths:
        with contextlib.suppress(NotLabelsError):
            place = table.relative_to(path)
            own_name = _recording_of(place.as_posix())
            listed = read_labels(table, label_column_of(table, label_column)) or {"": []}
            by_table[table] = {
                (place.parent / name).as_posix() if name else own_name: (name or own_name, events)
                for name, events in listed.items()
            }
    labels: Labels = {}
    for recording, tables in tables_in_force(by_table).items():
        for name, events in (by_table[table][recording] for table in tables):
            labels.setdefault(name, []).extend(events)
    if not labels:
        raise DataError(f"{path} holds no label tables", "Give a table, or a folder of them.")
    return labels


def _recording_of(table: str) -> str:
    path = PurePosixPath(table).with_suffix("")
    while path.suffix.lower() in (".labels", ".selections", ".table", ".1"):
        if path.suffix == ".1" and not path.stem.lower().endswith(".table"):
            break
        path = path.with_suffix("")
    return str(path) if path.suffix.lower() in AUDIO_SUFFIXES else f"{path}.wav"


def _name_for(table: Path, other: Labels) -> str:
    """For a table that names no recording, such as Audacity's."""
    own_name = _recording_of(table.name)
    if len(other) <= 1:
        return next(iter(other), "") or own_name
    return NameIndex(other).find(own_name) or own_name


def _length_s(recording: Path, events: list[Event]) -> float:
    """The audio's, if it lies beside the reference. Else the last offset stands in."""
    last_s = max((event.offset_s for event in events), default=0.0)
    with contextlib.suppress(OSError, ValueError, RuntimeError):
        if recording.is_file():
            return float(soundfile.info(recording).duration)
    return last_s
