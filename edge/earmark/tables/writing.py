"""Writes events as the label tables that other tools read."""

import csv
import io
import json
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from functools import partial
from pathlib import PurePosixPath

from earmark.events import Event
from earmark.tables import exchange
from earmark.tables.sites import Site

_COLUMNS = ("filename", "onset", "offset", "event_label", "score")
_TIME_COLUMNS = ("onset_time", "offset_time")
_SPECIES_COLUMN = "scientific_name"
RANK_COLUMN = "search_rank"  # by which a search's table is known, wherever it is saved
_RAVEN_COLUMNS = (
    *("Selection", "View", "Channel", "Begin Time (s)", "End Time (s)", "Low Freq (Hz)"),
    *("High Freq (Hz)", "Begin Path", "File Offset (s)", "Annotation", "Score"),
)
# As BirdNET-Analyzer names them. Its `segments` reads the first and the third.
RAVEN_SPECIES_COLUMNS = ("Common Name", "Species Code", "Confidence", "Scientific Name")
WRITTEN_COLUMNS = (
    *(*_COLUMNS, *_TIME_COLUMNS, _SPECIES_COLUMN, RANK_COLUMN),
    *(*_RAVEN_COLUMNS, "Begin File"),
)
BYTE_ORDER_MARK = "\ufeff"  # without it, Excel takes UTF-8 for the local code page


@dataclass(frozen=True)
class Recording:
    """One recording's events, and what a table says of it."""

    name: str
    events: Sequence[Event]
    band_hz: tuple[float, float]  # what the models listened to, and the file holds
    start: datetime | None = None
    path: str = ""  # absolute, or empty for a pipe
    channel: int = 1
    played: Sequence[Event] | None = None  # the events where a player shows them, if that differs
    # Of the recordings before it in the same table, which Raven plays end to end.
    earlier_s: float = 0.0
    earlier_events: int = 0
    site: Site | None = None
    model: str = ""  # what found the events, or empty if that is not known
    reviews: Sequence[str] = ()  # each event's state as in `review.Review`, or empty if unchecked
    search_rank: int = 0  # of its one event, if a search proposed that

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
class Extras:
    """The columns that only some tables have."""

    times: bool = False  # each event's date and time
    species: bool = False  # its scientific name
    search_rank: bool = False


@dataclass(frozen=True)
class TableFormat:
    """How events are written as one kind of table."""

    header: str
    rows: Callable[[Recording], str]
    suffix: str
    # Audacity and Raven lay a table over its sound, so a folder gets one for each recording.
    is_per_recording: bool = False
    # Its times are those at which a program that knows no recorder plays the file.
    is_as_played: bool = False
    stem: str = "events"  # of its file, when only a folder is given
    # Other programs write it too, so its content cannot show that a file is Earmark's.
    is_foreign: bool = False
    # What a recording's rows lack: sentences with a `{}`, each with a name to list there.
    gaps: Callable[[Recording], Iterable[tuple[str, str]]] = lambda _: ()


_FORMULA_STARTS = tuple("=+-@\t\r")


def as_text(cell: str) -> str:
    """Keeps a spreadsheet from reading a name as a formula."""
    return f"'{cell}" if cell.lstrip(" ").startswith(_FORMULA_STARTS) and cell != "-" else cell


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


def _dcase(delimiter: str, extras: Extras, mark: str = "") -> TableFormat:
    def rows(recording: Recording) -> str:
        name = as_text(recording.name)
        cells = [
            (
                name,
                f"{e.onset_s:.3f}",
                f"{e.offset_s:.3f}",
                as_text(e.label),
                f"{e.score:.3f}",
                *(recording.times_of(e) if extras.times else ()),
                *([as_text(e.scientific_name or "")] if extras.species else ()),
                *([recording.search_rank] if extras.search_rank else ()),
            )
            for e in recording.events
        ]
        return delimited(cells, delimiter)

    columns = (
        _COLUMNS
        + (_TIME_COLUMNS if extras.times else ())
        + ((_SPECIES_COLUMN,) if extras.species else ())
        + ((RANK_COLUMN,) if extras.search_rank else ())
    )
    return TableFormat(
        mark + delimited([columns], delimiter), rows, ".csv" if delimiter == "," else ".tsv"
    )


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
        fields = dict(zip(_COLUMNS + _TIME_COLUMNS, row + times, strict=False))
        if e.scientific_name:
            fields[_SPECIES_COLUMN] = e.scientific_name
        if recording.search_rank:
            fields[RANK_COLUMN] = recording.search_rank
        lines.append(json.dumps(fields) + "\n")
    return "".join(lines)


def _one_line(text: str) -> str:
    """Neither Audacity nor Raven knows quotes."""
    return as_text(" ".join(text.replace("\t", " ").splitlines()))


def _audacity(recording: Recording) -> str:
    events = recording.played or recording.events
    return "".join(f"{e.onset_s:.6f}\t{e.offset_s:.6f}\t{_one_line(e.label)}\n" for e in events)


def _raven(extras: Extras) -> TableFormat:
    def rows(recording: Recording) -> str:
        band = [f"{hz:.1f}" for hz in recording.band_hz]
        path, name = _one_line(recording.path or recording.name), PurePosixPath(recording.name).name
        pairs = zip(recording.played or recording.events, recording.events, strict=True)
        lines = [
            (
                *(str(number), "Spectrogram 1", str(recording.channel)),
                *(f"{recording.earlier_s + time_s:.3f}" for time_s in (e.onset_s, e.offset_s)),
                *(*band, path, f"{e.onset_s:.3f}", _one_line(e.label), f"{e.score:.3f}"),
                *(recording.times_of(true) if extras.times else ()),
                _one_line(name),
                *(_raven_species(e) if extras.species else ()),
            )
            for number, (e, true) in enumerate(pairs, start=recording.earlier_events + 1)
        ]
        return "".join("\t".join(cells) + "\n" for cells in lines)

    columns = (*_RAVEN_COLUMNS, *_TIME_COLUMNS * extras.times, "Begin File")
    header = "\t".join(columns + (RAVEN_SPECIES_COLUMNS if extras.species else ())) + "\n"
    return TableFormat(header, rows, ".selections.txt", is_per_recording=True, is_as_played=True)


def _raven_species(event: Event) -> tuple[str, ...]:
    """The code is the one that BirdNET-Analyzer writes for a class that has no eBird code."""
    name = event.scientific_name or ""
    cells = (event.label, f"{name or event.label}_{event.label}", f"{event.score:.4f}", name)
    return tuple(map(_one_line, cells))


def _foreign_csv(
    stem: str, columns: Sequence[str], cells_of: Callable[[Recording], Iterable[exchange.Cells]]
) -> TableFormat:
    def rows(recording: Recording) -> str:
        cells = [[as_text(x) if isinstance(x, str) else x for x in y] for y in cells_of(recording)]
        return delimited(cells, ",")

    header = delimited([columns], ",")
    return TableFormat(header, rows, ".csv", is_as_played=True, stem=stem, is_foreign=True)


def table_formats(extras: Extras) -> dict[str, TableFormat]:
    """By name. JSON Lines has the extras wherever they are known, and Audacity's labels never."""
    return {
        "tsv": _dcase("\t", extras),
        "csv": _dcase(",", extras),
        "excel": _dcase(",", extras, mark=BYTE_ORDER_MARK),
        "jsonl": _JSON_LINES,
        "audacity": _AUDACITY,
        "raven": _raven(extras),
        # BirdNET-Analyzer looks for these two names in a folder of results.
        "birdnet": _foreign_csv(
            "BirdNET_CombinedTable",
            exchange.BIRDNET_COLUMNS + _TIME_COLUMNS * extras.times,
            partial(exchange.birdnet_rows, has_times=extras.times),
        ),
        "kaleidoscope": _foreign_csv(
            "BirdNET_Kaleidoscope",
            exchange.KALEIDOSCOPE_COLUMNS + exchange.KALEIDOSCOPE_TIME_COLUMNS * extras.times,
            partial(exchange.kaleidoscope_rows, has_times=extras.times),
        ),
        "darwin-core": _DARWIN_CORE,
    }


_JSON_LINES = TableFormat("", _json_lines, ".jsonl")
_AUDACITY = TableFormat("", _audacity, ".labels.txt", is_per_recording=True, is_as_played=True)
_DARWIN_CORE = replace(
    _foreign_csv("occurrence", exchange.DARWIN_CORE_COLUMNS, exchange.darwin_core_rows),
    is_as_played=False,
    gaps=exchange.darwin_core_gaps,
)
FORMATS = table_formats(Extras())


def format_for(name: str) -> str | None:
    """The one that a file's name asks for."""
    name = name.lower()
    if name.endswith((".json", ".ndjson")):
        return "jsonl"
    return next((key for key, table in FORMATS.items() if name.endswith(table.suffix)), None)
