"""`earmark/<device>/result`: what the host made of a clip. docs/host.md gives the JSON."""

from msgspec import Struct

from earmark.messages.common import SCHEMA


class Word(Struct, frozen=True):
    word: str
    onset: float
    offset: float


class Tag(Struct, frozen=True):
    label: str
    score: float


class Segment(Struct, frozen=True, omit_defaults=True):
    """Times are in seconds. Speech has text and words, music a genre, and effects tags."""

    stem: str
    onset: float
    offset: float
    text: str | None = None
    words: list[Word] | None = None
    genre: Tag | None = None
    tags: list[Tag] | None = None

    @property
    def caption(self) -> str:
        if self.stem == "speech":
            return self.text or "[speech]"
        if self.stem == "music":
            return f"♪ {self.genre.label if self.genre else 'music'} ♪"
        return f"[{'; '.join(tag.label for tag in self.tags or []) or 'sound'}]"


class Timeline(Struct, frozen=True, kw_only=True):
    """What is heard when, in a recording or a clip."""

    format_version: int = 1
    duration: float
    recogniser: str
    tagger: str
    segments: list[Segment]


class ResultMessage(Struct, frozen=True, kw_only=True):
    """The host's answer to one event's clip."""

    schema: int = SCHEMA
    id: str
    device: str
    label: str
    stems: str  # their folder, within the host's
    timeline: Timeline
