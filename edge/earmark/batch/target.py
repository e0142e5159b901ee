"""Where a run's table goes, and in which format."""

import logging
from dataclasses import dataclass
from pathlib import Path

from earmark.errors import SettingError
from earmark.formats.tables import FORMATS, TIMED_FORMATS, TableFormat, format_for
from earmark.support.folders import AUDIO_SUFFIXES

_log = logging.getLogger(__name__)

_WORKBOOK_SUFFIXES = (".xlsx", ".xls", ".ods")


@dataclass(frozen=True)
class Target:
    table: TableFormat
    path: Path | None  # None for standard output
    is_folder: bool = False  # with a table for each recording


def choose_target(
    name: str | None, format_name: str | None, timed: bool, recordings: int
) -> Target:
    """From `-o`, `--format` and `--absolute-times`. A name that ends in `/` is a folder."""
    path, names_folder = Path(name) if name else None, bool(name and name.endswith("/"))
    format_name = format_name or format_for(name or "") or "tsv"
    if not (table := (TIMED_FORMATS if timed else FORMATS).get(format_name)):
        raise SettingError("Audacity labels cannot hold dates", "Leave out --absolute-times.")
    if table.is_per_recording and (recordings > 1 or names_folder or (path and path.is_dir())):
        if not path or path.is_file():
            cause = f"Each recording needs its own {format_name} table"
            raise SettingError(cause, "Give a folder for them with -o.")
        return Target(table, path, is_folder=True)
    if path and names_folder:
        path /= f"events{table.suffix}"
    check_target(path, "table")
    if path and path.suffix.lower() in _WORKBOOK_SUFFIXES:
        _log.warning("Warning: %s will be text. For Excel, give --format excel and a .csv.", path)
    return Target(table, path)


def check_target(path: Path | None, what: str) -> None:
    if path and (path.is_dir() or path.suffix.lower() in AUDIO_SUFFIXES):
        cause = f"{path} is a folder or a recording, and the {what} would replace it"
        raise SettingError(cause, f"Give the {what} a file name of its own.")
