"""Splits lines into cells. Spreadsheets quote a cell, but Raven and people leave quotes open."""

import re
from collections.abc import Iterator, Sequence
from functools import cache, lru_cache
from pathlib import Path

from earmark.errors import DataError

Row = dict[str, str]
Rows = list[tuple[int, Row]]  # with their line numbers

MAX_COLUMNS = 500
_MAX_CELL_LINES = 30
_TIME = re.compile(
    r"(?:(?:(\d{1,9}):)?(\d{1,9}):)?([+-]?(?:\d++[.,]?\d*+|[.,]\d+)(?:e[+-]?\d+)?)", re.I
)


def parse_seconds(cell: str) -> float | None:
    """From `61.5`, `61,5` or `1:01.5`."""
    if cell.isascii() and cell.replace(".", "", 1).isdigit():  # nearly all are, and it is quicker
        return float(cell)
    if not (match := _TIME.fullmatch(cell)):
        return None
    hours, minutes, seconds = (float((part or "0").replace(",", ".")) for part in match.groups())
    return 3600 * hours + 60 * minutes + seconds


@lru_cache(maxsize=MAX_COLUMNS)  # each row is checked for a repeated header
def column_name(cell: str) -> str:
    """The same for `Begin Time (s)`, and for the `Begin.Time..s.` that R makes of it."""
    return "_".join(re.findall(r"[^\W_]+", cell.lower()))


def split_line(line: str, delimiter: str) -> list[str]:
    return _split(line, delimiter)[0]


@cache
def _cell_pattern(delimiter: str) -> re.Pattern[str]:
    end = re.escape(delimiter)
    return re.compile(rf' *+(?:"((?:[^"]++|"")*+)" *?(?={end}|\Z)|([^{end}]*+))')


def _split(text: str, delimiter: str) -> tuple[list[str], bool]:
    """The trimmed cells, and whether one of them opens a quote that it does not close."""
    text = text.removesuffix("\n")
    if '"' not in text:
        return [cell.strip() for cell in text.split(delimiter.strip(" ") or None)], False
    cells, is_open, position = [], False, 0
    while position <= len(text) and (match := _cell_pattern(delimiter).match(text, position)):
        quoted, plain = match.groups()
        cells.append((plain if quoted is None else quoted.replace('""', '"')).strip())
        is_open |= quoted is None and plain.startswith('"')
        position = match.end() + 1
    return cells, is_open


def split_rows(
    lines: Sequence[str], skipped: int, delimiter: str, width: int
) -> Iterator[tuple[int, list[str]]]:
    """Each row after the first `skipped` lines, with its line number. `width` is the header's."""
    at = skipped
    while at < len(lines):
        (cells, is_open), count = _split(lines[at], delimiter), 1
        if is_open:
            cells, count = _over_lines(lines[at : at + _MAX_CELL_LINES], cells, delimiter, width)
        elif len(cells) < width == lines[at].count(delimiter) + 1:
            plain = [cell.strip() for cell in lines[at].split(delimiter)]
            # Quotes in two of its cells, such as ditto marks, seemed to enclose a delimiter.
            cells = plain if delimiter == "\t" or plain.count('"') > 1 else cells
        yield at + 1, cells
        at += count


def _over_lines(
    lines: Sequence[str], first: list[str], delimiter: str, width: int
) -> tuple[list[str], int]:
    """A quoted cell may hold line ends, but never a line that is a row in its own right."""
    for count, line in enumerate(lines[1:], start=2):
        own = line.split(delimiter)
        pairs = zip(first, map(str.strip, own), strict=False)
        numbers = sum(None not in (parse_seconds(a), parse_seconds(b)) for a, b in pairs)
        if numbers > 1 or min(len(first), len(own)) >= width:
            break
        if '"' in line:
            cells, is_open = _split("".join(lines[:count]), delimiter)
            if not is_open:
                return cells, count
    return first, 1


def name_cells(path: Path, header: list[str], rows: Iterator[tuple[int, list[str]]]) -> Rows:
    """Of two columns with one name, the later gets a number after a `#`."""
    if len(header) > MAX_COLUMNS:
        raise DataError(f"{path} has over {MAX_COLUMNS} columns", "Remove those not needed.")
    filled = [(line, cells) for line, cells in rows if any(cells)]
    # R's write.table numbers the rows, in a column that its header leaves out.
    if filled and all(
        len(cells) == len(header) + 1 and cells[-1] and cells[0].isdigit() for _, cells in filled
    ):
        header = ["", *header]
    names = [f"{x}#{at}" if x in header[:at] else x for at, x in enumerate(header)]
    named = []
    for line, cells in filled:
        if any(cells[len(header) :]):
            raise DataError(
                f"Line {line} of {path} has more cells than the header",
                "Put quotes around a cell that holds the delimiter.",
            )
        # Tables that were joined repeat their header.
        if column_name(cells[0]) != header[0] or list(map(column_name, cells)) != header:
            named.append((line, dict(zip(names, cells + [""] * len(names), strict=False))))
    return named


def check_cells(path: Path, rows: Rows, used: Sequence[str]) -> None:
    """That the columns which matter are not in doubt: each is there once, and in Unicode."""
    for name in rows[0][1] if rows else ():
        if (first := name.partition("#")[0]) != name and first and first in used:
            raise DataError(f"{path} has two columns named {first!r}", "Remove one.")
    for line, row in rows:
        for name in used:
            if not (cell := row.get(name, "")).isascii() and re.search("[\ud800-\udfff]", cell):
                raise DataError(
                    f"Line {line} of {path} is not UTF-8 text", "Save the file as UTF-8."
                )
