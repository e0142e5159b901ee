"""Finds the speech in a recording, so that it can be kept out of clips and reports."""

from collections.abc import Sequence
from contextlib import closing
from pathlib import Path

from earmark.audio.source import held_warnings
from earmark.detectors.base import BuildOptions
from earmark.detectors.loading import build_detector
from earmark.detectors.privacy import SPEECH_LABELS, SPEECH_MARGIN_S
from earmark.events import SPEECH, Event
from earmark.inference.store import Model
from earmark.pipeline import find_events
from earmark.recordings.inputs import open_recording
from earmark.recordings.name_time import CLIP_MARGIN_S

Spans = list[tuple[float, float]]  # in seconds


def find_speech(path: Path, guard: Model, events: Sequence[Event]) -> Spans:
    """Each channel is heard alone, since a clip holds them all. `events` may have speech too."""
    spoken = [event for event in events if event.label in SPEECH_LABELS]
    detector = build_detector(guard, BuildOptions([SPEECH], "cpu"))
    with held_warnings():  # the first reading gave them
        with closing(open_recording(path)) as source:
            channels = next(x.frames.shape[1] for x in source.blocks() if len(x.frames))
        for channel in range(1, channels + 1):
            spoken += find_events(open_recording(path), [detector], channel)
    return sorted({(event.onset_s, event.offset_s) for event in spoken})


def without_speech(events: Sequence[Event], speech_s: Spans) -> list[Event]:
    """The events whose clips neither overlap speech nor come just after it."""
    return [
        event
        for event in events
        if not any(
            onset_s < event.offset_s + CLIP_MARGIN_S
            and offset_s + SPEECH_MARGIN_S > event.onset_s - CLIP_MARGIN_S
            for onset_s, offset_s in speech_s
        )
    ]
