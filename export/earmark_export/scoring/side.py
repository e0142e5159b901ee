"""The reference or the estimate: a table or a folder of them, with any audio that lies there."""

import contextlib
import os
from collections import defaultdict
from itertools import groupby
from pathlib import Path

from earmark.errors import DataError
from earmark.events import Event
from earmark.recordings.player_time import true_events
from earmark.support.folders import (
    AUDIO_SUFFIXES,
    Listing,
    left_out_text,
    list_folder,
    list_whole_folder,
)
from earmark.support.names import counted
from earmark.tables.gather import (
    essence,
    events_by_recording,
    find_unchecked,
    pair_with_recordings,
    read_tables,
)
from earmark.tables.labels import TABLE_SUFFIXES, species_in
from earmark.tables.names import SAME_PLACE, Mention, NameIndex
from earmark.tables.review import FILE_NAME, Reviewed, is_review_table, read_review


class Side:
    """`recordings` has a mention for each, by a key that is its path as far as that is known."""

    def __init__(self, path: Path, label_column: str | None) -> None:
        self.path, self._is_folder, self._label_column = path, path.is_dir(), label_column
        folder, self._listing = path if self._is_folder else path.parent, Listing([path])
        if self._is_folder:
            self._listing = list_whole_folder(path, TABLE_SUFFIXES | AUDIO_SUFFIXES)
        paths = self._listing.paths
        recordings = [x for x in paths if self._is_folder and x.suffix.lower() in AUDIO_SUFFIXES]
        tables = sorted(set(paths) - set(recordings))
        self._tables = read_tables(folder, tables, label_column, strict=not self._is_folder)
        self._tables.raise_faults()
        if not self._tables.read:
            raise DataError(f"{path} holds no label tables", "Give a table, or a folder of them.")
        audio = {each.relative_to(folder).as_posix(): each for each in recordings}
        matches = pair_with_recordings(self._tables, audio)
        for doubt in matches.doubts.values():
            raise doubt
        self._keys = matches.keys
        self.recordings = {key: Mention(x.table, key, (key,)) for x, key in self._keys.items()}
        self.audio = {key: audio[key] for key in self.recordings}
        self._add_those_without_audio()
        self._find_audio(folder)

    def _add_those_without_audio(self) -> None:
        """Tables that name a recording come first, so that its key has its suffix."""
        index, rest = NameIndex(), [x for x in self._tables.mentions if x not in self._keys]
        for _, group in groupby(sorted(rest, key=lambda x: not x.written), lambda x: x.table):
            known = index.match(mentions := list(group), least=SAME_PLACE).keys
            for mention in mentions:
                key = self._keys[mention] = known.get(mention, mention.shown)
                if key not in self.recordings:
                    self.recordings[key] = mention
                    index.add(key, mention.paths)

    def _find_audio(self, folder: Path) -> None:
        """Where a table says that it is, for the recordings that the listing did not hold."""
        by_folder: dict[Path, dict[Mention, str]] = defaultdict(dict)
        for key, mention in self.recordings.items():
            for path in (folder / each for each in mention.paths if key not in self.audio):
                by_folder[path.parent][Mention(mention.table, "", (path.name,))] = key
        for place, keys in by_folder.items():
            with contextlib.suppress(OSError, ValueError), os.scandir(place) as entries:
                names = [x.name for x in entries if Path(x.name).suffix.lower() in AUDIO_SUFFIXES]
                for mention, name in NameIndex(names).match(list(keys)).keys.items():
                    if (place / name).is_file():
                        self.audio.setdefault(keys[mention], place / name)

    @property
    def is_nameless(self) -> bool:
        """One table that does not say which recording it is of, as Audacity's."""
        return not self._is_folder and not any(each.written for each in self._keys)

    @property
    def is_empty(self) -> bool:
        return not any(table.labels for table in self._tables.read.values())

    def events(self) -> dict[str, list[Event]]:
        return events_by_recording(self._tables, self._keys, self._retime)

    def _retime(self, key: str, events: list[Event]) -> list[Event]:
        return true_events(self.audio[key], events) if key in self.audio else events

    def reviews(self, estimate: "Side") -> dict[str, list[Reviewed]]:
        """The rows of each recording that a review lists. A person's own labels are confirmed."""
        paths = (path for path, table in self._tables.read.items() if table.is_review)
        rows, reviews = {path: read_review(path) for path in paths}, dict[str, list[Reviewed]]()
        for mention, key in self._keys.items():
            if mention.table in rows:
                reviews.setdefault(key, []).extend(rows[mention.table].get(mention.written, []))
        for key, events in self._own_labels(estimate).items():
            own = set(map(essence, events))
            reviews[key] = [
                Reviewed(row.event, "confirmed")
                if row.review == "unchecked" and essence(row.event) in own
                else row
                for row in reviews[key]
            ]
        return reviews

    def _own_labels(self, estimate: "Side") -> dict[str, list[Event]]:
        """Find the unchecked rows that training keeps. The estimate cannot vouch for itself."""
        tables, keys = self._tables, self._keys
        if not any(any(table.unchecked.values()) for table in tables.read.values()):
            return {}
        if not self._is_folder:
            paths = [self.path, *self._tables_nearby()]
            tables = read_tables(self.path.parent, paths, self._label_column, strict=False)
            keys = pair_with_recordings(tables, self.recordings).keys | keys
        scored = {path.resolve() for path in estimate._tables.read}
        barred = {
            x for x, own in tables.read.items() if not own.is_review and x.resolve() in scored
        }
        keys = {mention: key for mention, key in keys.items() if mention.table not in barred}
        return find_unchecked(tables, keys, self._retime).own_labels

    def _tables_nearby(self) -> list[Path]:
        """A review with the usual name is of its whole folder. Another lies beside its table."""
        folder = self.path.parent
        if self.path.name == FILE_NAME:
            paths = list_folder(folder, TABLE_SUFFIXES).paths
        else:
            paths = [x for x in folder.glob("*") if x.suffix.lower() in TABLE_SUFFIXES]
        return sorted(path for path in paths if path.is_file() and not is_review_table(path))

    def species(self) -> list[tuple[str, str]]:
        tables = self._tables.read.values()
        return species_in(e for table in tables for own in table.labels.values() for e in own)

    def summary(self) -> str:
        tables, recordings = counted(len(self._tables.read), "table"), len(self.recordings)
        left_out = self._tables.left_out() + self._listing.left_out()
        text = f"Read {tables} of {counted(recordings, 'recording')} from {self.path}."
        return text + left_out_text(left_out)
