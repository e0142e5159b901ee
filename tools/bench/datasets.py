"""Reads the benchmark's scenes and the corpus."""

from dataclasses import dataclass
from pathlib import Path

from earmark.audio.convert import read_all
from earmark.events import Event
from earmark.recordings.file import FileSource
from earmark.support.arrays import Floats
from earmark.support.folders import find_audio
from earmark.tables.labels import read_labels
from earmark.tables.text import read_table


@dataclass(frozen=True)
class Labelled:
    path: Path
    events: list[Event]

    def read(self, rate_hz: int) -> Floats:
        return read_all(FileSource(self.path), rate_hz)


def read_scenes(
    folder: Path, table: str = "labels.tsv", label: str = "event_label"
) -> list[Labelled]:
    by_name = read_labels(folder / table, label)
    return [Labelled(path, by_name.get(path.name, [])) for path in find_audio(folder)]


def corpus_rows(corpus: Path, folders: tuple[str, ...], split: str) -> list[dict[str, str]]:
    return [
        row
        for _, row in read_table(corpus / "clips.csv", ("path", "label", "split"))
        if row["split"] == split and row["path"].split("/")[0] in folders
    ]
