"""The file beside `detect`'s table that says what it heard, and which classes it listened for."""

import hashlib
import os
from collections.abc import Iterable
from pathlib import Path

import msgspec
from msgspec import Struct

from earmark.errors import DataError, SettingError
from earmark.support.files import write_atomically
from earmark.support.names import printable
from earmark.support.versions import version_of
from earmark.survey.effort import Span, sample_of
from earmark.survey.work import Item, Outcome
from earmark.tables.review import is_search_table
from earmark.tables.text import read_text

RECORD_VERSION = 1
SUFFIX = ".effort.json"  # which is none of a label table's
_MAX_BYTES = 512 * 2**20
_MOST_NAME_BYTES = 255 - len(SUFFIX)
_SAME_LENGTH_S = 0.2  # decoders differ in what they trim


class Analysed(Struct, frozen=True, omit_defaults=True):
    """One recording that was read to its end."""

    name: str
    length_s: float
    size_bytes: int
    checksum: str
    listened_for: int  # one of the record's `class_lists`
    dead_s: list[Span] = []

    def describes(self, path: Path, length_s: float) -> bool:
        """A recording that was only converted or tagged has another size, and still counts."""
        size_bytes, checksum = sample_of(path)
        is_replaced = size_bytes == self.size_bytes and checksum != self.checksum
        return abs(length_s - self.length_s) <= _SAME_LENGTH_S and not is_replaced


class EffortRecord(Struct, kw_only=True):
    """One run of `detect`. The checksum shows whether the table is still the one that it wrote."""

    format_version: int = RECORD_VERSION
    table_sha256: str = ""
    model: str
    band_hz: tuple[float, float]
    channel: int | None
    scientific_names: dict[str, str]  # by label
    class_lists: list[tuple[str, ...]] = []
    recordings: list[Analysed] = []


def record_path(table: Path) -> Path:
    real = table.resolve()
    return real.with_name(os.fsdecode(os.fsencode(real.name)[:_MOST_NAME_BYTES]) + SUFFIX)


def check_not_detects(path: Path | None, is_search: bool = False) -> None:
    """Refuses to put another command's table in the place of `detect`'s or a search's."""
    if path and read_record(path):
        cause = f"{path} is a table that `detect` wrote, and this one would replace it"
        raise SettingError(cause, f"Give it another name, or delete {record_path(path)}.")
    if path and path.is_file() and not is_search and is_search_table(path):
        cause = f"{path} is a table that `search` wrote, and this one would replace it"
        raise SettingError(cause, "Give it another name, or delete that file first.")


def table_checksum(table: Path) -> str:
    with table.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


class RecordWriter:
    """Gathers a run's recordings as they come."""

    def __init__(self, record: EffortRecord) -> None:
        self._record, self._lists = record, dict[tuple[str, ...], int]()

    def add(self, item: Item, outcome: Outcome, labels: Iterable[str]) -> None:
        number = self._lists.setdefault(tuple(labels), len(self._lists))
        name, sample = printable(item.name), sample_of(item.path)
        self._record.recordings.append(
            Analysed(name, outcome.length_s, *sample, number, outcome.dead_s)
        )

    def write(self, table: Path) -> None:
        record = self._record
        record.class_lists, record.table_sha256 = list(self._lists), table_checksum(table)
        write_atomically(record_path(table), msgspec.json.encode(record) + b"\n")


def read_record(table: Path) -> EffortRecord | None:
    """Returns None for a table that has no record beside it."""
    if not (path := record_path(table)).exists():
        return None
    text, fix = read_text(path, _MAX_BYTES), "Copy it again, or run `earmark detect` again."
    try:
        version = version_of(text)
        if version != RECORD_VERSION:
            raise DataError(f"{path} has format {version}", "Upgrade Earmark.")
        record = msgspec.json.decode(text, type=EffortRecord)
    except msgspec.DecodeError as error:
        raise DataError(f"{path} is damaged: {error}", fix) from error
    if any(not 0 <= each.listened_for < len(record.class_lists) for each in record.recordings):
        raise DataError(f"{path} is damaged: a list of classes is missing", fix)
    return record
