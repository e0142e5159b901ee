"""One piece of training audio: a clip of one class, or part of a recording with its labels."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from earmark.events import Event

OTHER = "other"
BACKGROUND = "none"
MUSIC, SPEECH = "music", "speech"
RECORDING = ""  # the label of an entry that has events instead


@dataclass(frozen=True)
class ClipEntry:
    """docs/training.md explains the columns of `clips.csv`, which these follow."""

    path: Path
    label: str
    group: str
    source_label: str = ""
    weight: float | None = None
    validate: bool = True
    licence: str = ""
    credit: str = ""
    span_s: tuple[float, float] | None = None
    events: tuple[Event, ...] = ()  # from the span's start
    channel: int | None = None  # else the average of all

    @property
    def classes(self) -> tuple[str, ...]:
        labels = dict.fromkeys([self.label, *(event.label for event in self.events)])
        return tuple(label for label in labels if label not in (OTHER, BACKGROUND, RECORDING))


def kind_of_nothing(name: str) -> str | None:
    """`OTHER` or `BACKGROUND` for the names that are no class, BirdNET's among them."""
    name = name.casefold()
    if name in (BACKGROUND, "background", "silence", "nocall"):
        return BACKGROUND
    return OTHER if name in (OTHER, "noise") or name.startswith("-") else None


def class_names(entries: Iterable[ClipEntry]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(label for entry in entries for label in entry.classes))


def has_recordings(entries: Iterable[ClipEntry]) -> bool:
    return any(entry.label == RECORDING for entry in entries)
