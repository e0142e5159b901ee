"""Works out what a training folder holds, and lists it."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from earmark.errors import DataError
from earmark.formats.gather import MANIFEST
from earmark.formats.labels import TABLE_SUFFIXES, with_one_spelling
from earmark.support.folders import find_audio
from earmark.support.names import check_known
from earmark_export.data.entries import (
    BACKGROUND,
    MUSIC,
    OTHER,
    RECORDING,
    SPEECH,
    ClipEntry,
    class_names,
)
from earmark_export.data.manifest import read_manifest
from earmark_export.data.recordings import find_recordings

MAX_CLASSES = 200

_LAYOUT = (
    "Give a folder of recordings with label tables, one with a folder of clips for each class, "
    f"or one with a {MANIFEST}."
)


def find_clips(data: Path, label_column: str | None = None) -> list[ClipEntry]:
    """The training audio. The test split is left out here, so that nothing can see it."""
    is_table = data.suffix.lower() in TABLE_SUFFIXES and data.is_file()
    if not (is_table or data.is_dir()):
        raise DataError(f"{data} is not a folder or a label table", _LAYOUT)
    folder = data.parent if is_table else data
    manifest = read_manifest(folder)
    entries = find_recordings(folder, manifest, data if is_table else None, label_column)
    entries = entries or manifest.training
    if not entries:
        paths = (path for path in find_audio(folder) if path not in manifest.test_paths)
        relative = [path.relative_to(folder) for path in paths]
        entries = [
            ClipEntry(folder / path, path.parts[0], group=str(path))
            for path in relative
            if len(path.parts) > 1
        ]
    entries = _one_spelling_each(entries)
    if not class_names(entries):
        raise DataError(f"{data} holds no training clips of any class", _LAYOUT)
    return entries


def find_backgrounds(folder: Path) -> list[ClipEntry]:
    paths = find_audio(folder) if folder.is_dir() else []
    if not paths:
        raise DataError(f"{folder} holds no audio files", "Give a folder of backgrounds.")
    skipped = read_manifest(folder).test_paths
    return [ClipEntry(path, BACKGROUND, group=str(path)) for path in paths if path not in skipped]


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
