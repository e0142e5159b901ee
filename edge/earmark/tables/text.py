"""Reads text files and tables as editors and spreadsheets really save them."""

import io
from collections.abc import Sequence
from pathlib import Path

import webencodings

from earmark.errors import DataError
from earmark.tables.cells import Rows, check_cells, column_name, name_cells, split_line, split_rows

MAX_TEXT_BYTES = 64 * 2**20
TITLE_LINES = 10


def read_text(path: Path, max_bytes: int = MAX_TEXT_BYTES, keeps_stray_bytes: bool = False) -> str:
    """The file's text with Unix line ends, from UTF-8 or UTF-16.

    With `keeps_stray_bytes`, those of another code page become lone surrogates.
    """
    try:
        with path.open("rb") as file:
            raw = b""
            while len(raw) <= max_bytes and (more := file.read(2**16 + len(raw))):
                raw += more
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}", "Check the path.") from error
    if len(raw) > max_bytes:
        raise DataError(f"{path} is over {max_bytes >> 20} MB", "Check the path, or split it.")
    # The library knows UTF-16 only by its BOM, and some Windows programs write none.
    unmarked = "utf-16le" if raw[1:2] == b"\0" else "utf-8"
    errors = "surrogateescape" if keeps_stray_bytes else "strict"
    text: str
    try:
        text, _ = webencodings.decode(raw, unmarked, errors)
    except UnicodeDecodeError as error:
        line = error.object.count(b"\n", 0, error.start) + 1
        cause = f"Line {line} of {path} is not {error.encoding.upper()} text"
        raise DataError(cause, "Save the file as UTF-8.") from error
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def read_table(path: Path, required: Sequence[str], optional: Sequence[str] = ()) -> Rows:
    """Each row's line number and its trimmed cells by `column_name`.

    The header is the first line to name the required columns, and it decides the delimiter.
    """
    lines = io.StringIO(read_text(path, keeps_stray_bytes=True)).readlines()
    for skipped, line in enumerate(lines[:TITLE_LINES]):
        for delimiter in ",\t;|":
            header = list(map(column_name, split_line(line, delimiter)))
            if set(required) <= set(header):
                rows = name_cells(
                    path, header, split_rows(lines, skipped + 1, delimiter, len(header))
                )
                check_cells(path, rows, [*required, *optional])
                return rows
    raise DataError(f"{path} has no header", f"Name the columns {', '.join(required)} in row 1.")
