"""The review table: a label table that also says what a person checked. docs/review.md has it.

A rejected event has its times and label only under `detected_`, so that any reader of label tables
passes over it.
"""

from collections.abc import Iterable
from pathlib import Path
from typing import Literal, get_args

from msgspec import Struct

from earmark.errors import DataError
from earmark.events import Event
from earmark.tables.cells import Row, Rows, check_cells, column_name
from earmark.tables.labels import event_of, recording_name
from earmark.tables.rows import read_rows
from earmark.tables.text import read_text
from earmark.tables.writing import RANK_COLUMN, as_text, delimited

REVIEW_VERSION = 1
FILE_NAME = "review.tsv"
_DETECTED = ("detected_onset", "detected_offset", "detected_label")
_DETECTED_BY_FIELD = {name.removeprefix("detected_"): name for name in _DETECTED}
COLUMNS = (
    *("filename", "onset", "offset", "event_label", "score", "review"),
    *(*_DETECTED, "format_version"),
)
HEADER = delimited([COLUMNS], "\t")
_SNIFFED_CHARACTERS = 4_096

Review = Literal["unchecked", "confirmed", "rejected", "corrected", "added"]
_REVIEWS: dict[str, Review] = {name: name for name in get_args(Review)}


class Reviewed(Struct, frozen=True):
    """An event as it now stands, and as it was detected if it has been changed or rejected."""

    event: Event
    review: Review = "unchecked"
    detected: Event | None = None


def is_review_table(path: Path) -> bool:
    """False also for what is no text. Whatever then reads it as a table says why."""
    return _DETECTED[0] in _beginning_of(path)


def is_search_table(path: Path) -> bool:
    """Its rows are the best matches, however poor, so none counts until a person has checked it."""
    return f"_{RANK_COLUMN}_" in f"_{_beginning_of(path)}_"


def _beginning_of(path: Path) -> str:
    try:
        return column_name(read_text(path, keeps_stray_bytes=True)[:_SNIFFED_CHARACTERS])
    except DataError:
        return ""


def _check_rewritable(path: Path, rows: Rows) -> None:
    """That nothing would be lost if the table were written again."""
    if rows and not is_review_table(path):
        raise DataError(f"{path} is not a review table, and would be overwritten", "Rename it.")
    known = {*COLUMNS, "label"}
    if own := [name for _, row in rows for name, cell in row.items() if cell and name not in known]:
        cause = f"{path} has the column {own[0][:40]!r}, which saving an edit would lose"
        raise DataError(cause, "Keep that column in a copy outside the folder, and remove it here.")


def read_review(path: Path, to_rewrite: bool = False) -> dict[str, list[Reviewed]]:
    """By the recording's name. `to_rewrite` refuses a table that saving would lose a part of."""
    reviewed: dict[str, list[Reviewed]] = {}
    rows = read_rows(path).rows
    if to_rewrite:
        _check_rewritable(path, rows)
    check_cells(path, rows, _DETECTED)
    for line, row in rows:
        own = reviewed.setdefault(recording_name(row), [])
        if each := _reviewed(row, f"Line {line} of {path}"):
            own.append(each)
    return reviewed


def _reviewed(row: Row, where: str) -> Reviewed | None:
    # A spreadsheet may write it as 1.0 or 1,00.
    version = row.get("format_version", "").replace(",", ".").partition(".")[0]
    if version not in ("", str(REVIEW_VERSION)):
        raise DataError(f"{where} has format {version[:20]}", "Upgrade Earmark.")
    before = {field: row.get(name, "") for field, name in _DETECTED_BY_FIELD.items()}
    detected = event_of(row | before, where) if any(before.values()) else None
    stands = any(row[field] for field in ("onset", "offset", "label"))
    written = row.get("review", "").lower() or "unchecked"
    if not (review := _REVIEWS.get(written)):
        fix = f"Use {', '.join(_REVIEWS)}."
        raise DataError(f"{where} has the review {written[:40]!r}", fix)
    if stands:
        return Reviewed(event_of(row, where), review, detected)
    return Reviewed(detected, "rejected", detected) if detected else None


def review_lines(name: str, events: Iterable[Reviewed]) -> str:
    """By onset. A recording with no events gets a line with its name alone."""
    ordered = sorted(events, key=lambda each: each.event.onset_s)
    return "".join(review_line(name, each) for each in ordered) or review_line(name, None)


def review_line(name: str, each: Reviewed | None) -> str:
    cells: tuple[str, ...] = ("",) * (len(COLUMNS) - 2)
    if each:
        is_rejected = each.review == "rejected"
        now = _cells(None if is_rejected else each.event)
        detected = _cells(each.detected or (each.event if is_rejected else None))
        cells = (*now, f"{each.event.score:.3f}", each.review, *detected)
    return delimited([(as_text(name), *cells, REVIEW_VERSION)], "\t")


def _cells(event: Event | None) -> tuple[str, str, str]:
    if event is None:
        return "", "", ""
    return _seconds(event.onset_s), _seconds(event.offset_s), as_text(event.label)


def _seconds(time_s: float) -> str:
    """Three decimals, or up to six where another tool's table had them."""
    text = f"{time_s:.6f}"
    return text[:-3] + text[-3:].rstrip("0")
