"""Pairs recordings with their label tables, and cuts them into pieces."""

import logging
import math
from dataclasses import replace
from pathlib import Path, PurePosixPath

from earmark.audio.seeking import true_length
from earmark.errors import DataError
from earmark.events import Event
from earmark.formats.gather import MANIFEST, gather_labels
from earmark.formats.labels import TABLE_SUFFIXES, NameIndex
from earmark.support.folders import find_audio, list_whole_folder
from earmark_export.data.entries import BACKGROUND, OTHER, RECORDING, ClipEntry
from earmark_export.data.manifest import Manifest

_log = logging.getLogger(__name__)

POINT_LABEL_S = 0.1
_PIECE_S, _SHORT_PIECE_S = 30.0, 8.0
_MAX_EMPTY_PIECES = 1_000
_OVERHANG_S = 0.5


def find_recordings(
    folder: Path, manifest: Manifest, table: Path | None, label_column: str | None
) -> list[ClipEntry]:
    """Nothing if the folder has no label table."""
    paths = {path.relative_to(folder).as_posix(): path for path in find_audio(folder)}
    tables = [table] if table else list_whole_folder(folder, TABLE_SUFFIXES).paths
    tables = [path for path in tables if path.name != MANIFEST]
    gathered = gather_labels(folder, tables, NameIndex(paths), label_column, bool(table))
    labels = {k: events for k, events in gathered.events.items() if k not in gathered.in_test_split}
    if not any(labels.values()):
        return []
    listed = {entry.path: entry for entry in manifest.training}
    wholes, extras, left_out = [], [], 0
    for name, path in paths.items():
        if path in manifest.test_paths or name in gathered.in_test_split:
            continue
        entry = listed.get(path, ClipEntry(path, RECORDING, name))
        if name not in labels and (kind := name.split("/")[0].lower()) in (OTHER, BACKGROUND):
            extras.append(replace(entry, label=kind))
        elif name in labels or not gathered.covered_folders.isdisjoint(PurePosixPath(name).parents):
            events = tuple(dict.fromkeys(labels.get(name) or ()))
            wholes.append(replace(entry, label=RECORDING, events=events))
        else:
            left_out += 1
    # In a corpus of many sets, one set's table must not stand for the whole.
    if not table and 2 * len(wholes) < len(manifest.training):
        return []
    if left_out:
        _log.warning(
            "%d recordings have no label table and are left out. "
            "Give one an empty table if it holds none of the classes.",
            left_out,
        )
    return _pieces(wholes) + extras


def _pieces(wholes: list[ClipEntry]) -> list[ClipEntry]:
    by_time = len({entry.group for entry in wholes if entry.events}) < 3
    if by_time:
        _log.warning("With under three labelled recordings, parts of them are held out instead.")
    pieces = [piece for entry in wholes for piece in _cut(entry, by_time)]
    # A card full of recordings is mostly empty, and a sample of that teaches as much.
    empty = [index for index, piece in enumerate(pieces) if not piece.events]
    dropped = set(empty) - set(empty[:: max(1, math.ceil(len(empty) / _MAX_EMPTY_PIECES))])
    return [piece for index, piece in enumerate(pieces) if index not in dropped]


def _cut(entry: ClipEntry, by_time: bool) -> list[ClipEntry]:
    frames, rate_hz = true_length(entry.path)
    total_s = frames / rate_hz
    if late := [event for event in entry.events if event.onset_s > total_s + _OVERHANG_S]:
        raise DataError(
            f"{entry.path} lasts {total_s:.1f} s, but has a label at {late[0].onset_s:.1f} s",
            "Check that the table is this recording's, and that its times are in seconds.",
        )
    count = max(1, round(total_s / (_SHORT_PIECE_S if by_time else _PIECE_S)))
    piece_s = total_s / count
    inside: list[list[Event]] = [[] for _ in range(count)]
    for event in entry.events:
        spread_s = POINT_LABEL_S / 2 if event.onset_s == event.offset_s else 0
        onset_s, offset_s = max(0, event.onset_s - spread_s), event.offset_s + spread_s
        for index in range(int(onset_s / piece_s), min(count, math.ceil(offset_s / piece_s))):
            start_s = index * piece_s
            span = max(0, onset_s - start_s), min(piece_s, offset_s - start_s)
            inside[index].append(Event(event.label, *span))
    return [
        replace(
            entry,
            group=f"{entry.group}#{index}" if by_time else entry.group,
            span_s=(index * piece_s, (index + 1) * piece_s),
            events=tuple(events),
        )
        for index, events in enumerate(inside)
    ]
