"""Finds the clips in a training folder, and holds some recordings out for validation."""

import math
import zlib
from collections import defaultdict
from dataclasses import dataclass, replace
from pathlib import Path

from earmark.audio.file import find_audio
from earmark.errors import DataError
from earmark.formats.text import read_table

MANIFEST = "clips.csv"
OTHER = "other"
BACKGROUND = "none"
MUSIC, SPEECH = "music", "speech"
VALIDATION_SHARE = 0.15

_LAYOUT = f"Give a folder with a {MANIFEST}, or with one folder of clips for each class."
_FLAGS = {"": True, "yes": True, "true": True, "1": True, "no": False, "false": False, "0": False}
_SPLITS = {"": True, "train": True, "test": False}


@dataclass(frozen=True)
class ClipEntry:
    """One row of `clips.csv`; docs/training.md explains the columns."""

    path: Path
    label: str
    group: str
    source_label: str = ""
    weight: float | None = None
    validate: bool = True
    licence: str = ""
    credit: str = ""


def find_clips(folder: Path) -> list[ClipEntry]:
    """The training clips. Rows of the test split are left out here, so nothing can see them."""
    if not folder.is_dir():
        raise DataError(f"{folder} is not a folder", _LAYOUT)
    if (folder / MANIFEST).exists():
        entries = _read_manifest(folder / MANIFEST)
    else:
        relative = [path.relative_to(folder) for path in find_audio(folder)]
        entries = [
            ClipEntry(folder / path, path.parts[0], group=str(path))
            for path in relative
            if len(path.parts) > 1
        ]
    entries = _one_spelling_each(entries)
    if not class_names(entries):
        raise DataError(f"{folder} holds no training clips of any class", _LAYOUT)
    return entries


def _one_spelling_each(entries: list[ClipEntry]) -> list[ClipEntry]:
    """`Dog` and `dog` are one class, spelled as it first was."""
    spellings = {label: label for label in (OTHER, BACKGROUND, MUSIC, SPEECH)}
    return [replace(e, label=spellings.setdefault(e.label.casefold(), e.label)) for e in entries]


def class_names(entries: list[ClipEntry]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(e.label for e in entries if e.label not in (OTHER, BACKGROUND)))


def _read_manifest(manifest: Path) -> list[ClipEntry]:
    entries = []
    for line, row in read_table(manifest, required=("path", "label")):
        where = f"Line {line} of {manifest}"
        if not _choose(row, "split", _SPLITS, where):
            continue
        if not row["path"] or not row["label"]:
            raise DataError(f"{where} has no path or no label", "Fill it in, or remove the row.")
        entries.append(
            ClipEntry(
                manifest.parent / row["path"].replace("\\", "/"),
                row["label"],
                group=row.get("group") or row["path"],
                source_label=row.get("source_label", ""),
                weight=_weight(row.get("weight", ""), where),
                validate=_choose(row, "validate", _FLAGS, where),
                licence=row.get("licence", ""),
                credit=row.get("credit", ""),
            )
        )
    return entries


def _choose(row: dict[str, str], column: str, choices: dict[str, bool], where: str) -> bool:
    try:
        return choices[row.get(column, "").lower()]
    except KeyError:
        known = ", ".join(filter(None, choices))
        raise DataError(f"{where} has the {column} {row[column]!r}", f"Use {known}.") from None


def _weight(text: str, where: str) -> float | None:
    if not text:
        return None
    try:
        weight = float(text.replace(",", "."))
    except ValueError:
        weight = math.nan
    if not 0 < weight < math.inf:
        raise DataError(f"{where} has the weight {text!r}", "Use a number above 0, such as 1.5.")
    return weight


def hold_out(entries: list[ClipEntry]) -> tuple[list[ClipEntry], list[ClipEntry]]:
    """Split into training and validation, each source in proportion, no group on both sides."""
    by_source: dict[tuple[str, str], set[str]] = defaultdict(set)
    for entry in entries:
        if entry.validate:
            by_source[entry.label, entry.source_label].add(entry.group)
    held: set[str] = set()
    for groups in by_source.values():
        if len(groups) >= 3:
            ranked = sorted(groups, key=lambda group: (zlib.crc32(group.encode()), group))
            held.update(ranked[: max(1, round(VALIDATION_SHARE * len(groups)))])
    training = [entry for entry in entries if entry.group not in held]
    validation = [entry for entry in entries if entry.group in held and entry.validate]
    for label in class_names(entries):
        if not all(any(e.label == label for e in side) for side in (training, validation)):
            raise DataError(
                f"The class {label!r} has too few recordings to both train and validate on",
                "Give each class at least three recordings (groups) of its own.",
            )
    return training, validation
