"""A transcription, and its WebVTT form. docs/host.md gives the JSON."""

import html

from msgspec import Struct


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
    format_version: int = 1
    duration: float
    recogniser: str
    tagger: str
    segments: list[Segment]


def to_webvtt(timeline: Timeline) -> str:
    cues = (
        f"{_clock(segment.onset)} --> {_clock(segment.offset)}\n"
        # Escaping `>` also keeps an arrow out of a cue's text, where it would start another.
        f"<v {segment.stem}>{html.escape(' '.join(segment.caption.split()), quote=False)}\n"
        for segment in timeline.segments
    )
    return "\n".join(["WEBVTT\n", *cues])


def _clock(time_s: float) -> str:
    seconds, milliseconds = divmod(round(1_000 * time_s), 1_000)
    return f"{seconds // 3_600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}.{milliseconds:03}"
