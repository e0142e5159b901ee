"""Reads the table of the devices to enrol."""

import logging
import re
from functools import cache
from pathlib import Path

from earmark.config.loading import MAX_CONFIG_BYTES, PROFILES, load_config, profile_names
from earmark.errors import DataError, EarmarkError, SettingError
from earmark.tables.cells import Row, Rows
from earmark.tables.text import read_table, read_text
from earmark_host.fleet.registry import Request

_log = logging.getLogger(__name__)

# The first of these that the table has counts. A bare `id` is often only the row's number.
_NAME_COLUMNS = ("device_id", "device", "device_name", "name", "id")
_GROUP_COLUMNS = ("groups", "group")


def split_groups(text: str) -> tuple[str, ...]:
    """A space does not separate groups, since `north east` may be meant as one."""
    return tuple(dict.fromkeys(filter(None, map(str.strip, re.split(r"[,;|\n]", text)))))


def profile_text(name: str, folder: Path = Path()) -> str:
    """Return a shipped profile, or a config file, after checking it."""
    is_shipped = name.lower() in profile_names()
    path = PROFILES / f"{name.lower()}.toml" if is_shipped else folder / name
    load_config(str(path))
    return read_text(path, MAX_CONFIG_BYTES)


def read_devices(path: Path) -> list[Request]:
    column, rows = _rows(path)
    if not rows:
        raise DataError(f"{path} names no device", "Write one in each row below the header.")
    known = (column, "profile", "")
    if unused := [x for x in rows[0][1] if x.partition("#")[0] not in known and not _is_group(x)]:
        _log.warning("These columns of %s are not used: %s", path, ", ".join(unused))
    profile_of, requests = cache(profile_text), []
    for line, row in rows:
        where = f"Line {line} of {path}: "
        try:
            profile = profile_of(row["profile"], path.parent) if row.get("profile") else None
        except EarmarkError as error:
            raise SettingError(where + error.cause, error.fix) from error
        requests.append(Request(row[column], _groups(row), profile, where))
    return requests


def _rows(path: Path) -> tuple[str, Rows]:
    for column in _NAME_COLUMNS:
        try:
            return column, read_table(path, [column], [*_GROUP_COLUMNS, "profile"])
        except DataError as error:
            if not error.cause.endswith("has no header"):
                raise
    fix = "Save it as CSV, with the column device, and if you like groups and profile."
    raise DataError(f"{path} has no header", fix)


def _is_group(column: str) -> bool:
    return bool(re.fullmatch(r"groups?(_?\d+)?", column))


def _groups(row: Row) -> tuple[str, ...] | None:
    cells = [cell for name, cell in row.items() if _is_group(name)]
    return split_groups(",".join(cells)) if cells else None
