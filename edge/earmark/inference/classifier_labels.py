"""The labels of other people's classifiers: where they lie, and how they are written."""

import contextlib
import io
import re
import zipfile
import zlib
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

from earmark.errors import DataError, ModelError
from earmark.tables.text import read_text

MAX_LABELS = 50_000
_MAX_FILE_BYTES = 8 * 2**20
_MAX_LABEL_LENGTH = 150
_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0a-\x1f\x7f]")
_SPECIES = re.compile(r"([A-Z][a-z]+(?: [a-z.-]+){1,3})_(.+)")
# BirdNET's sounds whose names look like those of species.
_NOT_SPECIES = ("Human ", "Power tools")


def read_labels(path: Path) -> list[str]:
    """One on each line."""
    try:
        return _lines(read_text(path, _MAX_FILE_BYTES))
    except DataError as error:
        raise ModelError(error.cause, error.fix) from error


def _lines(text: str) -> list[str]:
    return [line.strip() for line in text.replace("\xa0", " ").split("\n") if line.strip()]


def labels_near(path: Path, content: bytes) -> Iterator[tuple[str, list[str]]]:
    """Each list that may be this model's, the likeliest first, with where it is."""
    stems = (path.stem, re.sub(r"_Model(_\w+)?$", "", path.stem))
    names = [f"{stem}{end}".lower() for stem in stems for end in ("_labels.txt", ".txt")]
    beside: dict[str, Path] = {}
    with contextlib.suppress(OSError):
        beside = {each.name.lower(): each for each in path.parent.iterdir()}
    for file in filter(None, map(beside.get, dict.fromkeys(names))):
        yield str(file), read_labels(file)
    # A model with TFLite's metadata is also a zip.
    with (
        contextlib.suppress(zipfile.BadZipFile, zlib.error, ValueError, RuntimeError, EOFError),
        zipfile.ZipFile(io.BytesIO(content)) as packed,
    ):
        for member in packed.infolist():
            if member.file_size <= _MAX_FILE_BYTES:
                yield f"its own {member.filename}", _lines(packed.read(member).decode("utf-8-sig"))
    if file_ := beside.get("labels.txt"):
        yield str(file_), read_labels(file_)


def split_labels(lines: Sequence[str], source: str) -> tuple[list[str], list[str]]:
    """The labels and the scientific names, which BirdNET writes as `Scientific_Common`."""
    if len(lines) > MAX_LABELS or not all(0 < len(line) <= _MAX_LABEL_LENGTH for line in lines):
        fix = f"Give at most {MAX_LABELS}, of 1 to {_MAX_LABEL_LENGTH} characters each."
        raise ModelError(f"The labels of {source} are too many, too long or empty", fix)
    if odd := next(filter(_CONTROL_CHARACTER.search, lines), None):
        raise ModelError(f"The label {odd!r} of {source} holds a control character", "Remove it.")
    pairs = [_split(line) for line in lines]
    counts = Counter(label for label, _ in pairs)
    # Translated lists give some species one name.
    labels = [
        label if counts[label] == 1 else f"{label} ({scientific or number})"
        for number, (label, scientific) in enumerate(pairs, start=1)
    ]
    return labels, [scientific for _, scientific in pairs]


def _split(line: str) -> tuple[str, str]:
    if found := _SPECIES.fullmatch(line):
        return found[2], "" if found[1].startswith(_NOT_SPECIES) else found[1]
    first, _, second = line.partition("_")
    return (first if first == second else line), ""
