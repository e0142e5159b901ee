"""Works out what a training folder holds, and lists it."""

import logging
import os
from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path

from earmark.errors import DataError
from earmark.support.folders import AUDIO_SUFFIXES, Listing, list_whole_folder
from earmark.support.names import check_known, counted
from earmark.tables.gather import MANIFEST
from earmark.tables.labels import TABLE_SUFFIXES, with_one_spelling
from earmark_export.data.entries import (
    BACKGROUND,
    MUSIC,
    OTHER,
    RECORDING,
    SPEECH,
    ClipEntry,
    class_names,
    kind_of_nothing,
)
from earmark_export.data.manifest import Manifest, read_manifest
from earmark_export.data.recordings import find_recordings
from earmark_export.data.screening import DataTally, screened

_log = logging.getLogger(__name__)

MAX_CLASSES = 200

_LAYOUT = (
    "Give a folder of recordings with label tables, one with a folder of clips for each class, "
    f"or one with a {MANIFEST}."
)


def read_data(
    data: Path,
    classes: Sequence[str] = (),
    backgrounds: Path | None = None,
    label_column: str | None = None,
    channel: int | None = None,
    tally: DataTally | None = None,
) -> list[ClipEntry]:
    """The training audio that a command was asked for, without the files that cannot be used."""
    tally = tally or DataTally()
    entries = find_clips(data, label_column, classes, tally)
    extra = _find_backgrounds(backgrounds, tally) if backgrounds else []
    # Backgrounds kept inside DATA would otherwise also be a class.
    taken = {os.path.realpath(entry.path) for entry in extra}
    entries = [e for e in entries if not taken or e.events or os.path.realpath(e.path) not in taken]
    entries = [replace(e, channel=channel) for e in only_classes(entries, classes, data) + extra]
    usable = screened(entries, tally)
    tally.log()
    known = class_names(usable)
    if lost := [x for x in class_names(entries) if x not in known]:
        cause, fix = f"No recording of {', '.join(lost)} can be used", "Mend those listed above."
        if classes or not known:
            raise DataError(cause, fix)
        _log.warning("Warning: %s, so the model will not know it.", cause)
    return usable


def find_clips(
    data: Path,
    label_column: str | None = None,
    classes: Collection[str] = (),
    tally: DataTally | None = None,
) -> list[ClipEntry]:
    """The test split is left out here, so that nothing can see it.

    `classes` stay classes, even if BirdNET would take their names for nothing.
    """
    is_table = data.suffix.lower() in TABLE_SUFFIXES and data.is_file()
    if not (is_table or data.is_dir()):
        raise DataError(f"{data} is not a folder or a label table", _LAYOUT)
    folder, tally = data.parent if is_table else data, tally or DataTally()
    manifest, table = read_manifest(folder), data if is_table else None
    listing = list_whole_folder(folder, AUDIO_SUFFIXES | TABLE_SUFFIXES)
    tally.phrases += listing.left_out()
    entries = find_recordings(folder, listing, manifest, table, label_column, tally)
    if entries or not manifest.training:
        entries = entries or _by_folder(folder, listing, manifest, tally)
        entries = _without_names_for_nothing(entries, classes)
    entries = _one_spelling_each(entries or manifest.training)
    if not class_names(entries):
        raise DataError(f"{data} holds no training clips of any class", _LAYOUT)
    return entries


def _by_folder(
    folder: Path, listing: Listing, manifest: Manifest, tally: DataTally
) -> list[ClipEntry]:
    paths = (x for x in listing.paths if x.suffix.lower() in AUDIO_SUFFIXES)
    relative = [path.relative_to(folder) for path in paths if path not in manifest.test_paths]
    if loose := sum(len(path.parts) == 1 for path in relative):
        tally.phrases.append(f"{counted(loose, 'recording')} in no class's folder")
    return [ClipEntry(folder / x, x.parts[0], group=str(x)) for x in relative if len(x.parts) > 1]


def _without_names_for_nothing(
    entries: list[ClipEntry], classes: Collection[str]
) -> list[ClipEntry]:
    asked = {label.casefold() for label in classes}
    kinds = {x: kind_of_nothing(x) for x in class_names(entries) if x.casefold() not in asked}
    if named := [x for x, kind in kinds.items() if kind and x.casefold() != kind]:
        message = "As in BirdNET, these are no classes: %s. To learn one, name it in --classes."
        _log.info(message, ", ".join(named))
    return [
        replace(
            entry,
            label=kinds.get(entry.label) or entry.label,
            events=tuple(event for event in entry.events if not kinds.get(event.label)),
        )
        for entry in entries
    ]


def _find_backgrounds(folder: Path, tally: DataTally) -> list[ClipEntry]:
    listing = list_whole_folder(folder, AUDIO_SUFFIXES) if folder.is_dir() else Listing()
    if not listing.paths:
        raise DataError(f"{folder} holds no audio files", "Give a folder of backgrounds.")
    tally.phrases += [f"among the backgrounds, {phrase}" for phrase in listing.left_out()]
    skipped = read_manifest(folder).test_paths
    return [ClipEntry(x, BACKGROUND, group=str(x)) for x in listing.paths if x not in skipped]


def _one_spelling_each(entries: list[ClipEntry]) -> list[ClipEntry]:
    spellings = {label: label for label in (OTHER, BACKGROUND, MUSIC, SPEECH)}
    return [
        replace(
            entry,
            label=spellings.setdefault(entry.label.casefold(), entry.label),
            events=tuple(
                e for e in with_one_spelling(entry.events, spellings) if _is_class(e.label)
            ),
        )
        for entry in entries
    ]


def _is_class(label: str) -> bool:
    return label not in (OTHER, BACKGROUND)


def only_classes(entries: list[ClipEntry], classes: Sequence[str], data: Path) -> list[ClipEntry]:
    """Other classes' clips are dropped. In a recording, they remain as sounds to ignore."""
    check_known(classes, class_names(entries), f"a class in {data}")
    if len(classes or class_names(entries)) > MAX_CLASSES:
        raise DataError(f"{data} has over {MAX_CLASSES} classes", "Choose some with --classes.")
    if not classes:
        return entries
    order = (*classes, OTHER, BACKGROUND, RECORDING)
    chosen = (
        replace(entry, events=tuple(e for e in entry.events if e.label in classes))
        for entry in entries
        if entry.label in order
    )
    return sorted(chosen, key=lambda entry: order.index(entry.label))
