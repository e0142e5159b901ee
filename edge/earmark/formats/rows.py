"""Recognises a label table's kind, and gives its rows with their cells under common names."""

import csv
import io
import json
import re
from collections.abc import Iterator
from pathlib import Path

from earmark.errors import DataError
from earmark.formats.text import column_name, name_cells, read_text, split_rows

Row = dict[str, str]
Rows = list[tuple[int, Row]]  # with their line numbers

# For each field, the names that tools give its column, the likeliest first.
_NAMES = {
    "onset": "onset begin_time_(s) event_onset onset_s onset_(s) start start_s start_(s) "
    "start_time start_time_(s) starttime begin begin_time",
    "offset": "offset end_time_(s) event_offset offset_s offset_(s) end end_s end_(s) end_time "
    "endtime stop",
    "duration": "duration duration_s duration_(s) delta_time_(s)",
    "label": "event_label label annotation species common_name class sound_event sound_type "
    "call_type tag tags name",
    "filename": "filename begin_path begin_file file_name file audiofilename audio_file path "
    "notated_path recording",
    "score": "score confidence",
}
UNNAMED = "unlabelled"  # Audacity and Raven let a mark go without a name
_RAVEN_OWN = ("selection", "view", "channel", "end_file", "end_path", "begin_date", "notes")
_DELIMITERS = "\t;,|"
_TITLE_LINES = 10
_TIME = re.compile(r"(?:(?:(\d+):)?(\d+):)?([+-]?(?:\d+[.,]?\d*|[.,]\d+)(?:e[+-]?\d+)?)", re.I)


class NotLabelsError(DataError):
    """The text is no label table at all, as against a table with a fault."""


def parse_seconds(cell: str) -> float | None:
    """From `61.5`, `61,5` or `1:01.5`."""
    if not (match := _TIME.fullmatch(cell)):
        return None
    hours, minutes, seconds = (float((part or "0").replace(",", ".")) for part in match.groups())
    return 3600 * hours + 60 * minutes + seconds


def read_rows(path: Path, label_column: str | None = None) -> Rows:
    lines = io.StringIO(read_text(path)).readlines()
    filled = [line for line in lines if line.strip(" \t\n;,") and not line.startswith("# ")]
    if not filled:
        return []
    if filled[0].lstrip().startswith("{"):
        return _renamed(path, list(_json_rows(path, lines)), label_column)
    try:
        for skipped, line in enumerate(lines[:_TITLE_LINES]):
            for delimiter in _DELIMITERS:
                header = list(map(column_name, _cells(line, delimiter)))
                if _find(header, "onset") and (
                    _find(header, "offset") or _find(header, "duration")
                ):
                    rows = name_cells(path, header, split_rows(lines, skipped + 1, delimiter))
                    return _renamed(path, rows, label_column)
        for line in filled[:_TITLE_LINES] + filled[-1:]:
            for delimiter in _DELIMITERS + " ":
                if (at := _onset_column(_cells(line, delimiter))) is not None:
                    return list(_bare_rows(lines, delimiter, at))
    except csv.Error as error:
        raise DataError(f"{path} is not a table: {error}", "Check its quotes.") from error
    raise NotLabelsError(
        f"{path} is not a label table that Earmark knows",
        "Give Audacity labels, a Raven table, or the columns filename, onset, offset, event_label.",
    )


def _cells(line: str, delimiter: str) -> list[str]:
    cells = next(csv.reader([line.strip("\n")], delimiter=delimiter, skipinitialspace=True), [])
    return [cell.strip() for cell in cells]


def _find(header: list[str], field: str) -> str | None:
    return next((name for name in _NAMES[field].split() if name in header), None)


def _json_rows(path: Path, lines: list[str]) -> Iterator[tuple[int, Row]]:
    for number, line in enumerate(lines, start=1):
        if not line.strip():
            continue
        try:
            items = json.loads(line).items()
        except (ValueError, AttributeError, RecursionError):
            cause = f"Line {number} of {path} is not a JSON object"
            raise DataError(cause, "Give one event on each line.") from None
        yield number, {column_name(k): "" if value is None else str(value) for k, value in items}


def _renamed(path: Path, rows: Rows, label_column: str | None) -> Rows:
    if not rows:
        return []
    header = list(dict.fromkeys(name for _, row in rows for name in row))
    sources = {field: _find(header, field) for field in _NAMES}
    if label_column:
        sources["label"] = column_name(label_column)
    elif not sources["label"] and "selection" in header:
        # Raven's users name their own column, and its measurements are all numbers.
        free = [n for n in header if n not in (*_RAVEN_OWN, *_NAMES["filename"].split())]
        texts = [n for n in free if any(r[n] and parse_seconds(r[n]) is None for _, r in rows)]
        sources["label"] = texts[0] if len(texts) == 1 else None
    if sources["label"] not in header:
        raise DataError(
            f"It is not clear which column of {path} holds the label",
            f"Name it `label`, or give --label-column with one of: {', '.join(header)}.",
        )
    return [
        (line, row | {field: row.get(name or "", "") for field, name in sources.items()})
        for line, row in rows
    ]


def _onset_column(cells: list[str]) -> int | None:
    """DCASE's tables may put a file, and then a scene, before the two times."""
    is_time = [parse_seconds(cell) is not None for cell in cells]
    return next((at for at in range(3) if is_time[at : at + 2] == [True, True]), None)


def _bare_rows(lines: list[str], delimiter: str, at: int) -> Iterator[tuple[int, Row]]:
    for number, line in enumerate(lines, start=1):
        # Audacity gives a label's frequencies a row of their own, and knows no quotes.
        if line.lower().startswith(("\\", '"\\"', "# ", "sep=")):
            continue
        is_plain = delimiter == "\t" and not line.rstrip("\t\n").endswith('"')
        cells = [c.strip() for c in line.split("\t")] if is_plain else _cells(line, delimiter)
        if any(cells):
            onset, offset, label = [*cells[at:], "", "", ""][:3]
            label = " ".join(cells[at + 2 :]).strip() if delimiter == " " else label
            name = cells[0] if at else ""
            yield (
                number,
                {
                    "filename": name,
                    "onset": onset,
                    "offset": offset,
                    "label": label or UNNAMED * bool(onset),
                },
            )
