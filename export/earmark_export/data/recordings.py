"""Pairs recordings with their label tables, and cuts them into pieces."""

import logging
import math
import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from pathlib import Path, PurePosixPath

from earmark.audio.source import held_warnings
from earmark.errors import AudioError, DataError
from earmark.events import Event
from earmark.recordings.player_time import true_events
from earmark.recordings.seeking import true_length
from earmark.support.folders import Listing
from earmark.support.names import counted
from earmark.tables.columns import names_a_recording
from earmark.tables.gather import (
    MANIFEST,
    Tables,
    events_by_recording,
    find_unchecked,
    pair_with_recordings,
    read_tables,
    warn_of_unpaired,
)
from earmark.tables.labels import TABLE_SUFFIXES
from earmark.tables.names import Matches, Name, NameIndex, mention_of
from earmark.tables.text import read_text
from earmark_export.data.entries import RECORDING, ClipEntry, kind_of_nothing
from earmark_export.data.manifest import Manifest
from earmark_export.data.screening import DataTally
from earmark_export.data.unchecked import Span, usable_spans

_log = logging.getLogger(__name__)

POINT_LABEL_S = 0.1
_PIECE_S, _SHORT_PIECE_S = 30.0, 8.0
_MAX_EMPTY_PIECES = 1_000
_OVERHANG_S = 0.5
_SEARCHED_CHARACTERS = 10_000


def find_recordings(
    folder: Path,
    listing: Listing,
    manifest: Manifest,
    table: Path | None,
    label_column: str | None,
    tally: DataTally,
) -> list[ClipEntry]:
    """Nothing if the folder has no label table."""
    is_table = {path: path.suffix.lower() in TABLE_SUFFIXES for path in listing.paths}
    paths = {x.relative_to(folder).as_posix(): x for x in listing.paths if not is_table[x]}
    texts = [table] if table else [x for x in listing.paths if is_table[x]]
    tables = read_tables(
        folder, [x for x in texts if x.name != MANIFEST], label_column, bool(table)
    )
    matches = pair_with_recordings(tables, paths)
    warn_of_unpaired(tables, matches)
    tally.phrases += tables.left_out()

    def retime(name: str, events: list[Event]) -> list[Event]:
        return true_events(paths[name], events)

    labels = events_by_recording(tables, matches.keys, retime, for_training=True)
    unchecked = find_unchecked(tables, matches.keys, retime, for_training=True)
    for name, own_labels in unchecked.own_labels.items():
        labels[name] += own_labels
    guessed = counted(sum(map(len, unchecked.guesses.values())), "unchecked row")
    in_test = {
        name
        for mention, name in matches.keys.items()
        if mention.written in (own := tables.read[mention.table]).labels
        and mention.written not in own.training
    }
    if not (has_events := any(events for name, events in labels.items() if name not in in_test)):
        _check_no_table_was_meant(tables, matches, paths, is_given=bool(table))
        if unchecked.guesses:
            cause = f"The review in {folder} has {guessed}, and no event that a person has checked"
            raise DataError(cause, "Confirm, correct or add some with `earmark review`.")
    for fault in tables.faults.values():
        tally.add(fault)
    if not has_events:
        return []
    listed = {entry.path: entry for entry in manifest.training}
    wholes, extras, is_covered, unlabelled = [], [], _coverage(tables, matches, paths), 0
    for name, path in paths.items():
        if path in manifest.test_paths or name in in_test:
            continue
        entry, top = listed.get(path, ClipEntry(path, RECORDING, name)), name.split("/")[0]
        if name not in labels and "/" in name and (kind := kind_of_nothing(top)):
            extras.append(replace(entry, label=kind))
        elif name in labels or is_covered(name):
            events = tuple(dict.fromkeys(labels.get(name) or ()))
            wholes.append(replace(entry, label=RECORDING, events=events))
        else:
            unlabelled += 1
    # In a corpus of many sets, one set's table must not stand for the whole.
    if not table and 2 * len(wholes) < len(manifest.training):
        return []
    if unlabelled:
        tally.phrases.append(f"{counted(unlabelled, 'recording')} with no label table")
        _log.warning(
            "%d recordings have no label table and are left out. "
            "Give one an empty table if it holds none of the classes.",
            unlabelled,
        )
    if unchecked.guesses:
        tally.phrases.append(f"{guessed} of a review, and the audio there")
    guesses = {paths[name]: events for name, events in unchecked.guesses.items()}
    return _pieces(wholes, guesses, tally) + extras


def _check_no_table_was_meant(
    tables: Tables, matches: Matches, names: Collection[str], is_given: bool
) -> None:
    """Else the folders of a card would be learned as if they were classes."""
    index = NameIndex(names if tables.faults else ())
    for path, fault in tables.faults.items():
        is_named_for_one = index.match([mention_of(path, tables.folder, "", False)]).keys
        if is_named_for_one or _names_recordings(path):
            raise fault
    for doubt in matches.doubts.values():
        raise doubt
    lost = (x for x in tables.mentions if tables.read[x.table].labels and x not in matches.keys)
    for each in (x for x in lost if is_given or names_a_recording(x.written)):
        what = each.written or "a recording of its own name"
        cause = f"{each.table} labels {what}, which is not in {tables.folder}"
        raise DataError(cause, "Add the recording, or correct the name.")


def _names_recordings(path: Path) -> bool:
    try:
        text = read_text(path, keeps_stray_bytes=True)[:_SEARCHED_CHARACTERS]
    except DataError:
        return False
    return any(map(names_a_recording, re.findall(r"\.\w+", text)))


def _coverage(tables: Tables, matches: Matches, names: Collection[str]) -> Callable[[str], bool]:
    """Whether a table of many speaks for a recording that it does not name, which is then quiet.

    It does not where a table that could not be used may have named it.
    """
    covered = {
        PurePosixPath(name).parent
        for mention, name in matches.keys.items()
        if len(tables.read[mention.table].labels) > 1
    }
    faulty = [mention_of(path, tables.folder, "", False) for path in tables.faults]
    own = NameIndex(names).match(faulty).keys
    doubted = {PurePosixPath(each.shown).parent for each in faulty if each not in own}
    stems = {Name.of(x).stem for x in (*own.values(), *(each.shown for each in matches.doubts))}

    def is_covered(name: str) -> bool:
        folders = PurePosixPath(name).parents
        is_doubted = not doubted.isdisjoint(folders) or Name.of(name).stem in stems
        return not (covered.isdisjoint(folders) or is_doubted)

    return is_covered


def _pieces(
    wholes: list[ClipEntry], guesses: Mapping[Path, list[Event]], tally: DataTally
) -> list[ClipEntry]:
    lengths_s = {}
    for entry in wholes:
        try:
            lengths_s[entry.path] = _length_s(entry)
        except (AudioError, DataError) as error:
            tally.add(error)
    wholes = [entry for entry in wholes if entry.path in lengths_s]
    if not any(entry.events for entry in wholes):
        raise DataError("No labelled recording can be used", "Mend those that are listed above.")
    by_time = len({entry.group for entry in wholes if entry.events}) < 3
    if by_time:
        _log.warning("With under three labelled recordings, parts of them are held out instead.")
    classes = {event.label.casefold() for entry in wholes for event in entry.events}
    pieces: list[ClipEntry] = []
    for entry in wholes:
        own = guesses.get(entry.path, [])
        spans = usable_spans(lengths_s[entry.path], entry.events, own, classes)
        cut = [piece for span in spans for piece in _cut(entry, span, by_time)]
        pieces += [
            replace(piece, group=f"{entry.group}#{index}") if by_time else piece
            for index, piece in enumerate(cut)
        ]
    # A card full of recordings is mostly empty, and a sample of that teaches as much.
    empty = [index for index, piece in enumerate(pieces) if not piece.events]
    dropped = set(empty) - set(empty[:: max(1, math.ceil(len(empty) / _MAX_EMPTY_PIECES))])
    return [piece for index, piece in enumerate(pieces) if index not in dropped]


@held_warnings()  # screening gives them
def _length_s(entry: ClipEntry) -> float:
    frames, rate_hz = true_length(entry.path)
    total_s = frames / rate_hz
    if late := [event for event in entry.events if event.onset_s > total_s + _OVERHANG_S]:
        raise DataError(
            f"{entry.path} lasts {total_s:.1f} s, but has a label at {late[0].onset_s:.1f} s",
            "Check that the table is this recording's, and that its times are in seconds.",
        )
    return total_s


def _cut(entry: ClipEntry, span_s: Span, by_time: bool) -> list[ClipEntry]:
    first_s, total_s = span_s[0], span_s[1] - span_s[0]
    count = max(1, round(total_s / (_SHORT_PIECE_S if by_time else _PIECE_S)))
    piece_s = total_s / count
    inside: list[list[Event]] = [[] for _ in range(count)]
    for event in entry.events:
        spread_s = POINT_LABEL_S / 2 if event.onset_s == event.offset_s else 0
        onset_s = max(0, event.onset_s - spread_s - first_s)
        offset_s = event.offset_s + spread_s - first_s
        for index in range(int(onset_s / piece_s), min(count, math.ceil(offset_s / piece_s))):
            start_s = index * piece_s
            span = max(0, onset_s - start_s), min(piece_s, offset_s - start_s)
            inside[index].append(Event(event.label, *span))
    return [
        replace(
            entry,
            span_s=(first_s + index * piece_s, first_s + (index + 1) * piece_s),
            events=tuple(events),
        )
        for index, events in enumerate(inside)
    ]
