"""Reads text files and tables as editors and spreadsheets really save them."""

import codecs
import csv
import io
from collections.abc import Sequence
from pathlib import Path

from earmark.errors import DataError

MAX_TEXT_BYTES = 64 * 2**20
_TITLE_LINES = 10
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, max_bytes: int = MAX_TEXT_BYTES) -> str:
    """The file's text with Unix line ends, from UTF-8 or any encoding that a BOM marks."""
    try:
        with path.open("rb") as file:
            raw = b""
            while len(raw) <= max_bytes and (more := file.read(2**16 + len(raw))):
                raw += more
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}", "Check the path.") from error
    if len(raw) > max_bytes:
        raise DataError(f"{path} is over {max_bytes >> 20} MB", "Check the path, or split it.")
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise DataError(
            f"Line {line} of {path} is not {encoding.upper()} text", "Save the file as UTF-8."
        ) from error
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def read_table(path: Path, required: Sequence[str]) -> list[tuple[int, dict[str, str]]]:
    """Each row's line number and its trimmed cells by lower-case column name.

    The header is the first line to name the required columns, and it decides the delimiter.
    """
    lines = io.StringIO(read_text(path)).readlines()
    for skipped in range(min(_TITLE_LINES, len(lines))):
        for delimiter in ",\t;|":
            try:
                first = split_rows(lines[: skipped + 1], skipped, delimiter)
                header = [column_name(cell) for _, cells in first for cell in cells]
                if set(required) <= set(header):
                    return name_cells(path, header, split_rows(lines, skipped + 1, delimiter))
            except csv.Error as error:
                raise DataError(f"{path} is not a table: {error}", "Check its quotes.") from error
    raise DataError(f"{path} has no header", f"Name the columns {', '.join(required)} in row 1.")


def column_name(cell: str) -> str:
    return "_".join(cell.lower().split())


def split_rows(lines: list[str], skipped: int, delimiter: str) -> list[tuple[int, list[str]]]:
    """The cells of each row after the first `skipped` lines, with its line number."""
    reader = csv.reader(lines[skipped:], delimiter=delimiter, skipinitialspace=True)
    return [(skipped + reader.line_num, cells) for cells in reader]


def name_cells(
    path: Path, header: list[str], rows: list[tuple[int, list[str]]]
) -> list[tuple[int, dict[str, str]]]:
    if repeated := [name for name in header if name and header.count(name) > 1]:
        raise DataError(f"{path} has two columns named {repeated[0]!r}", "Remove one.")
    named = []
    for line, raw_cells in rows:
        cells = [cell.strip() for cell in raw_cells]
        if any(cells[len(header) :]):
            raise DataError(
                f"Line {line} of {path} has more cells than the header",
                "Put quotes around a cell that holds the delimiter.",
            )
        if any(cells):
            named.append((line, dict(zip(header, cells + [""] * len(header), strict=False))))
    return named
