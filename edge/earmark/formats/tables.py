"""Writes events as the label tables that other tools read."""

import csv
import io
import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta

from earmark.events import Event

_COLUMNS = ("filename", "onset", "offset", "event_label", "score")
_TIME_COLUMNS = ("onset_time", "offset_time")
_RAVEN_COLUMNS = (
    *("Selection", "View", "Channel", "Begin Time (s)", "End Time (s)", "Low Freq (Hz)"),
    *("High Freq (Hz)", "Begin Path", "File Offset (s)", "Annotation", "Score"),
)


@dataclass(frozen=True)
class Recording:
    """One recording's events, and what a table says of it."""

    name: str
    events: Sequence[Event]
    band_hz: tuple[float, float]  # what the models listened to
    start: datetime | None = None

    def times_of(self, event: Event) -> tuple[str, ...]:
        """Its onset and offset in ISO 8601, or empty if the recording's start is not known."""
        moments = (
            self.start and self.start + timedelta(seconds=round(s, 3))
            for s in (event.onset_s, event.offset_s)
        )
        return tuple(
            moment.isoformat(timespec="milliseconds") if moment else "" for moment in moments
        )


@dataclass(frozen=True)
class TableFormat:
    """How events are written as one kind of table."""

    header: str
    rows: Callable[[Recording], str]
    # Audacity's and Raven's times are those of one sound file, so each gets its own table.
    suffix_per_recording: str | None = None


def as_text(cell: str) -> str:
    """Keeps a spreadsheet from reading a name as a formula."""
    return f"'{cell}" if cell.lstrip(" ")[:1] in tuple("=+-@\t\r") and cell != "-" else cell


def from_text(cell: str) -> str:
    """Undoes `as_text`."""
    return cell[1:] if as_text(cell[1:]) == cell and cell else cell


def delimited(rows: Sequence[Sequence[object]], delimiter: str) -> str:
    lines = []
    for row in rows:
        buffer = io.StringIO()
        # Only with this line end does the writer quote a lone carriage return too.
        csv.writer(buffer, delimiter=delimiter, lineterminator="\r\n").writerow(row)
        lines.append(buffer.getvalue()[:-2] + "\n")
    return "".join(lines)


def _dcase(delimiter: str, timed: bool = False) -> TableFormat:
    def rows(recording: Recording) -> str:
        name = as_text(recording.name)
        cells = [
            (
                name,
                f"{e.onset_s:.3f}",
                f"{e.offset_s:.3f}",
                as_text(e.label),
                f"{e.score:.3f}",
                *recording.times_of(e) * timed,
            )
            for e in recording.events
        ]
        return delimited(cells, delimiter)

    return TableFormat(delimited([_COLUMNS + _TIME_COLUMNS * timed], delimiter), rows)


def _json_lines(recording: Recording) -> str:
    lines = []
    for e in recording.events:
        row = (
            recording.name,
            round(e.onset_s, 3),
            round(e.offset_s, 3),
            e.label,
            round(e.score, 3),
        )
        times = recording.times_of(e) if recording.start else ()
        lines.append(
            json.dumps(dict(zip(_COLUMNS + _TIME_COLUMNS, row + times, strict=False))) + "\n"
        )
    return "".join(lines)


def _one_line(text: str) -> str:
    """Neither Audacity nor Raven knows quotes."""
    return as_text(" ".join(text.replace("\t", " ").splitlines()))


def _audacity(recording: Recording) -> str:
    return "".join(
        f"{e.onset_s:.6f}\t{e.offset_s:.6f}\t{_one_line(e.label)}\n" for e in recording.events
    )


def _raven(timed: bool = False) -> TableFormat:
    def rows(recording: Recording) -> str:
        low_hz, high_hz = recording.band_hz
        return "".join(
            f"{number}\tSpectrogram 1\t1\t{e.onset_s:.3f}\t{e.offset_s:.3f}\t{low_hz:.1f}"
            f"\t{high_hz:.1f}\t{_one_line(recording.name)}\t{e.onset_s:.3f}"
            f"\t{_one_line(e.label)}\t{e.score:.3f}"
            + "\t".join(("", *recording.times_of(e) * timed))
            + "\n"
            for number, e in enumerate(recording.events, start=1)
        )

    header = "\t".join(_RAVEN_COLUMNS + _TIME_COLUMNS * timed) + "\n"
    return TableFormat(header, rows, ".selections.txt")


FORMATS = {
    "tsv": _dcase("\t"),
    "csv": _dcase(","),
    "jsonl": TableFormat("", _json_lines),
    "audacity": TableFormat("", _audacity, ".labels.txt"),
    "raven": _raven(),
}
TIMED_FORMATS = {
    "tsv": _dcase("\t", timed=True),
    "csv": _dcase(",", timed=True),
    "jsonl": FORMATS["jsonl"],
    "raven": _raven(timed=True),
}
