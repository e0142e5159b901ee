"""Reads label tables: Audacity, Raven, DCASE, CSV and JSON Lines."""

import unicodedata
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path, PurePosixPath

from earmark.errors import DataError
from earmark.events import Event
from earmark.formats.rows import UNNAMED, Row, Rows, parse_seconds, read_rows
from earmark.formats.tables import from_text

# By the recording's name. A table that names no recording has its events under "".
Labels = dict[str, list[Event]]

TABLE_SUFFIXES = frozenset({".txt", ".tsv", ".csv", ".jsonl", ".ann", ".lab", ".labels"})
MAX_TIME_S = 1e7
MAX_LABEL_LENGTH = 200


def read_labels(path: Path, label_column: str | None = None, skip_test: bool = False) -> Labels:
    """With `skip_test`, a recording whose `split` is `test` is listed under no name at all."""
    labels: Labels = {}
    for line, row in _each_selection_once(path, read_rows(path, label_column)):
        if skip_test and row.get("split", "").lower() == "test":
            continue
        events = labels.setdefault(recording_name(row), [])
        # Only in a review table, since another's `review` column may mean anything.
        is_rejected = "detected_onset" in row and row.get("review", "").lower() == "rejected"
        # DCASE lists a recording with no events by its name alone.
        if (row["onset"] or row["offset"] or row["label"]) and not is_rejected:
            events.append(event_of(row, f"Line {line} of {path}"))
    return labels


def recording_name(row: Row) -> str:
    return from_text(row["filename"]).replace("\\", "/")


def _each_selection_once(path: Path, rows: Rows) -> Iterator[tuple[int, Row]]:
    """Raven repeats a selection for each view and channel."""
    if not rows or "selection" not in rows[0][1]:
        yield from rows
        return
    if len({row["filename"] for _, row in rows}) > 1 and "file_offset_(s)" not in rows[0][1]:
        raise DataError(
            f"{path} spans several recordings, but does not say where in each a selection lies",
            "Add the measurement File Offset (s) in Raven, and save the table again.",
        )
    selections: dict[tuple[str, ...], tuple[int, Row]] = {}
    for line, row in rows:
        key = (row["selection"] or f"line {line}", row["filename"], row["onset"])
        if key not in selections or not selections[key][1]["label"]:
            selections[key] = (line, row)
    yield from selections.values()


def event_of(row: Row, where: str) -> Event:
    def seconds(field: str) -> float:
        value = parse_seconds(row.get(field, ""))
        if value is None or not 0 <= value <= MAX_TIME_S:
            cause = f"{where} has the {field} {row.get(field, '')[:40]!r}"
            raise DataError(cause, f"Give seconds from 0 to {MAX_TIME_S:,.0f}, such as 12.5.")
        return value

    onset_s = seconds("onset")
    by_duration = row.get("duration") and not row["offset"]
    offset_s = onset_s + seconds("duration") if by_duration else seconds("offset")
    if offset_s < onset_s:
        raise DataError(f"{where} ends before it begins", "Swap or correct its two times.")
    if row.get("file_offset_(s)"):
        # Raven's own times run on through all the recordings that were open.
        in_file_s = seconds("file_offset_(s)")
        onset_s, offset_s = in_file_s, round(in_file_s + offset_s - onset_s, 9)
    label = tidy_label(from_text(row["label"])) or UNNAMED * ("selection" in row)
    if not label:
        raise DataError(f"{where} has no label", "Fill it in, or remove the row.")
    if len(label) > MAX_LABEL_LENGTH:
        raise DataError(f"{where} has a label of over {MAX_LABEL_LENGTH} characters", "Shorten it.")
    score = parse_seconds(row.get("score", ""))
    return Event(label, onset_s, offset_s, 1.0 if score is None else score)


def tidy_label(text: str) -> str:
    return unicodedata.normalize("NFC", " ".join(text.replace("\0", " ").split()))


def with_one_spelling(events: Iterable[Event], spellings: dict[str, str]) -> list[Event]:
    """`Dog` and `dog` are one class, spelled as it first was. `spellings` remembers how."""
    return [replace(e, label=spellings.setdefault(e.label.casefold(), e.label)) for e in events]


class NameIndex:
    """Finds the recording that a table means, though it has moved or changed case or format."""

    def __init__(self, names: Iterable[str]) -> None:
        self._by_stem: dict[str, list[str]] = {}
        for name in names:
            self._by_stem.setdefault(_folded(name).stem, []).append(name)

    def find(self, name: str) -> str | None:
        """The one whose path ends most like `name`, which may lack its suffix."""
        wanted = _folded(name)
        candidates = self._by_stem.get(wanted.stem) or self._by_stem.get(wanted.name, [])

        def likeness(candidate: str) -> tuple[int, bool, bool]:
            path = _folded(candidate)
            same = [a == b for a, b in zip(path.parts[-2::-1], wanted.parts[-2::-1], strict=False)]
            folders = [*same, False].index(False)
            return folders, len(path.parts) == len(wanted.parts), path.suffix == wanted.suffix

        ranked = sorted(candidates, key=likeness, reverse=True)
        if len(ranked) > 1 and likeness(ranked[0]) == likeness(ranked[1]):
            cause = f"{name} could mean {ranked[0]} or {ranked[1]}"
            raise DataError(cause, "Give its folder too, or rename one of them.")
        return ranked[0] if ranked else None

    def find_for_table(self, table: str) -> str | None:
        """`a.txt`, `a.wav.labels.txt`, `a_labels.txt` and `a.Table.1.selections.txt` mean `a`."""
        path = PurePosixPath(table)
        while path.suffix:
            if path.with_suffix("").name and (found := self._exactly(path.with_suffix(""))):
                return found
            path = path.with_suffix("")
        stem = path.name.casefold()
        bare = [stem[: -len(t) - 1] for t in ("labels", "label") if stem[1:].endswith(t)]
        return self._exactly(path.with_name(bare[0])) if bare and bare[0] else None

    def _exactly(self, path: PurePosixPath) -> str | None:
        # The suffix keeps a dot within the name, as in `site.1`, from being taken for one.
        return self.find(f"{path}.?")


def _folded(name: str) -> PurePosixPath:
    return PurePosixPath(unicodedata.normalize("NFC", name).casefold())
