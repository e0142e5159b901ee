"""Reads `clips.csv`."""

import math
from dataclasses import dataclass
from pathlib import Path

from earmark.errors import DataError
from earmark.tables.gather import MANIFEST
from earmark.tables.labels import tidy_label
from earmark.tables.text import read_table
from earmark_export.data.entries import ClipEntry

_FLAGS = {"": True, "yes": True, "true": True, "1": True, "no": False, "false": False, "0": False}
_OPTIONAL = ("group", "split", "source_label", "weight", "validate", "licence", "credit")
_SPLITS = {"": True, "train": True, "test": False}


@dataclass(frozen=True)
class Manifest:
    training: list[ClipEntry]
    test_paths: frozenset[Path] = frozenset()


def read_manifest(folder: Path) -> Manifest:
    """The folder's own, or else the rows about it in its parent's, as in a corpus of many sets."""
    if (folder / MANIFEST).exists():
        return _read(folder / MANIFEST, folder, "")
    above = folder.resolve().parent / MANIFEST
    if above.is_file():
        return _read(above, folder, f"{folder.resolve().name}/")
    return Manifest([])


def _read(manifest: Path, folder: Path, prefix: str) -> Manifest:
    entries, test_paths = [], set()
    for line, row in read_table(manifest, ("path", "label"), _OPTIONAL):
        where, name = f"Line {line} of {manifest}", row["path"].replace("\\", "/")
        if not name.startswith(prefix):
            continue
        path = folder / name.removeprefix(prefix)
        if not _choose(row, "split", _SPLITS, where):
            test_paths.add(path)
            continue
        if not row["path"] or not row["label"]:
            raise DataError(f"{where} has no path or no label", "Fill it in, or remove the row.")
        entries.append(
            ClipEntry(
                path,
                tidy_label(row["label"]),
                group=row.get("group") or row["path"],
                source_label=row.get("source_label", ""),
                weight=_weight(row.get("weight", ""), where),
                validate=_choose(row, "validate", _FLAGS, where),
                licence=row.get("licence", ""),
                credit=row.get("credit", ""),
            )
        )
    return Manifest(entries, frozenset(test_paths))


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
