"""What is done to one recording. It runs in any process, so it is given all that it needs."""

import hashlib
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from datetime import date
from functools import cached_property
from pathlib import Path

from msgspec import Struct

from earmark.audio.ffmpeg import NoSoundTrackError
from earmark.audio.source import Block, Source, held_warnings
from earmark.config.schema import RuleConfig
from earmark.detectors.base import BuildOptions, Detector, set_day
from earmark.detectors.lesson import Example, Lesson
from earmark.detectors.loading import load_detectors
from earmark.errors import AudioError, SettingError
from earmark.events import Event
from earmark.inference.store import Model
from earmark.pipeline import find_events
from earmark.recordings.inputs import open_recording
from earmark.recordings.read_ahead import ReadAhead
from earmark.recordings.spans import stated_frames
from earmark.recordings.start_time import NO_HINTS, StartHints, start_time
from earmark.support.names import printable
from earmark.survey.speech import find_speech, without_speech
from earmark.version import VERSION

SHORTEST_S = 0.02

_this_thread = threading.local()
_loading = threading.Lock()  # hiding native output swaps a descriptor that all threads share


@dataclass(frozen=True)
class Job:
    """The models and settings of one `detect` or `segment`."""

    models: tuple[Model, ...]
    classes: tuple[str, ...] = ()
    accelerator: str = "auto"
    sensitivity: float | None = None
    clips: Path | None = None
    rules: dict[str, RuleConfig] = field(default_factory=dict)
    channel: int | None = None
    day: date | None = None  # of the recordings that do not give theirs
    examples: tuple[Example, ...] = ()  # of a lesson
    hints: StartHints = NO_HINTS
    cores: int = 1  # for each recording
    guard: Model | None = None  # finds the speech that must not be saved

    @cached_property
    def fingerprint(self) -> str:
        """Changes with anything that can change a result."""
        cards = [model.card.to_json() for model in self.models]
        # Left out when unset, so that a journal from before they existed still matches.
        later = (sorted(self.rules.items()), self.channel, self.day, self.examples, self.hints)
        optional = filter(None, (*later, self.guard and self.guard.card.to_json()))
        settings = (VERSION, cards, self.classes, self.sensitivity, self.clips, *optional)
        return hashlib.sha256(repr(settings).encode(errors="replace")).hexdigest()

    def detectors(self) -> list[Detector]:
        """Loaded once in each thread."""
        key = (self.fingerprint, self.accelerator, self.cores)
        if getattr(_this_thread, "key", None) != key:
            lesson = Lesson(self.examples) if self.examples else None
            options = BuildOptions(
                self.classes, self.accelerator, True, self.sensitivity, lesson, self.cores
            )
            with _loading:
                loaded = load_detectors(self.models, options, self.rules)
            _this_thread.key, _this_thread.detectors = key, loaded
        return list(_this_thread.detectors)


@dataclass(frozen=True)
class Item:
    """One recording to be worked on."""

    path: Path
    name: str  # in tables
    is_in_folder: bool = False  # and not asked for by name


class Outcome(Struct, frozen=True):
    """The journal stores this."""

    events: list[Event] = []
    length_s: float = 0.0
    start: str | None = None  # ISO 8601
    warnings: list[str] = []
    error: str | None = None
    rate_hz: int = 0
    is_soundless: bool = False  # a video that was passed over
    speech_s: list[tuple[float, float]] = []  # that must not be saved
    clips_withheld: int = 0


class _Watched:
    """Counts a source's frames as they pass."""

    live = False

    def __init__(self, source: Source, advance: Callable[[float], object] | None) -> None:
        self._source, self._advance = source, advance
        self.name, self.rate_hz, self.frames = source.name, source.rate_hz, 0

    def blocks(self) -> Iterator[Block]:
        total = stated_frames(self._source)
        for block in self._source.blocks():
            self.frames += len(block.frames)
            if self._advance and self.frames <= total:
                self._advance(len(block.frames) / total)
            yield block

    def close(self) -> None:
        self._source.close()


def detect_in(job: Job, item: Item, advance: Callable[[float], object] | None = None) -> Outcome:
    """`advance` is told each further share of the recording that is done."""
    detectors, start = job.detectors(), start_time(item.path, job.hints)
    set_day(detectors, start.date() if start else job.day)
    # A thread that waits for a pipe could not be stopped.
    reads_ahead = job.cores > 1 and item.path.is_file()
    try:
        with held_warnings() as warnings:
            source = _Watched(open_recording(item.path), advance)
            heard = ReadAhead(source, job.cores) if reads_ahead else source
            events = find_events(heard, detectors, job.channel)
            if source.frames < SHORTEST_S * source.rate_hz:
                cause = f"{source.name} is only {source.frames} samples long"
                raise AudioError(cause, "Copy or record it again.")
            speech_s = find_speech(item.path, job.guard, events) if job.guard else []
            clipped = without_speech(events, speech_s)
            if job.clips and clipped:
                from earmark.survey.clips import cut_clips

                cut_clips(item.path, item.name, clipped, job.clips, start)
    except (AudioError, SettingError) as error:
        if isinstance(error, NoSoundTrackError) and item.is_in_folder:
            return Outcome(is_soundless=True)
        return Outcome(error=printable(str(error)))
    notes = list(dict.fromkeys(map(printable, warnings)))
    length_s, start_text = source.frames / source.rate_hz, start.isoformat() if start else None
    return Outcome(
        events,
        length_s,
        start_text,
        notes,
        rate_hz=source.rate_hz,
        speech_s=speech_s,
        clips_withheld=len(events) - len(clipped) if job.clips else 0,
    )
