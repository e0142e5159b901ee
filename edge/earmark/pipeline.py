"""The one path from a source's samples to event updates, whatever the source."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import closing
from typing import Protocol

from earmark.audio.convert import Mixer, Resampler
from earmark.audio.signal_check import CheckedSource
from earmark.audio.source import Source, warn
from earmark.detection import Detection
from earmark.detectors.base import Detector
from earmark.events import Event, EventUpdate
from earmark.support.arrays import Floats


class Detecting(Protocol):
    """What is asked of a `Pipeline`, and of one that runs in the background."""

    @property
    def samples_wanted(self) -> int: ...

    def push(self, samples: Floats) -> list[Detection]: ...

    def interrupt(self, skipped_samples: int = 0) -> list[Detection]: ...


class Pipeline:
    """Feeds one source's mono samples to several detectors, resampling once for each rate."""

    def __init__(self, detectors: Sequence[Detector], rate_hz: int) -> None:
        self._detectors = detectors
        self._rate_hz = rate_hz
        rates_hz = {detector.sample_rate_hz for detector in detectors}
        self._resamplers = {to_hz: Resampler(rate_hz, to_hz) for to_hz in rates_hz}
        self._origin = 0  # the source's sample that the detectors count from
        self._position = 0

    @property
    def samples_wanted(self) -> int:
        """Count the samples that must come before any detector can decide more."""
        wanted = sys.maxsize
        for detector in self._detectors:
            to_hz, own = detector.sample_rate_hz, getattr(detector, "samples_wanted", 0)
            own -= self._resamplers[to_hz].held_samples
            wanted = min(wanted, int(own * self._rate_hz / to_hz))
        return max(0, wanted)

    def push(self, samples: Floats) -> list[Detection]:
        self._position += len(samples)
        return self._detect({hz: stream.push(samples) for hz, stream in self._resamplers.items()})

    def interrupt(self, skipped_samples: int = 0) -> list[Detection]:
        """End every open event, because the audio ends here or has a hole."""
        detections = []
        if self._position > self._origin:
            detections = self._detect({hz: rest.finish() for hz, rest in self._resamplers.items()})
            for detector in self._detectors:
                detections += self._place(detector, detector.finish())
        self._origin = self._position = self._position + skipped_samples
        return detections

    def _detect(self, by_rate: dict[int, Floats]) -> list[Detection]:
        detections = []
        for detector in self._detectors:
            if updates := detector.push(by_rate[detector.sample_rate_hz]):
                detections += self._place(detector, updates)
        return detections

    def _place(self, detector: Detector, updates: list[EventUpdate]) -> list[Detection]:
        def seconds(sample: int) -> float:
            return self._origin / self._rate_hz + sample / detector.sample_rate_hz

        return [
            Detection(
                detector.name,
                update.label,
                update.score,
                seconds(update.onset_sample),
                None if update.offset_sample is None else seconds(update.offset_sample),
                update.lesson_match,
                update.scientific_name,
            )
            for update in updates
        ]


def find_events(
    source: Source, detectors: Sequence[Detector], channel: int | None = None
) -> list[Event]:
    """Every event of a finite source, by onset. Closes the source."""
    events, held_back, source = [], 0, CheckedSource(source, channel)
    for each in _detections(source, Pipeline(detectors, source.rate_hz), channel):
        if each.offset_s is not None and each.is_held_back:
            held_back += 1
        elif each.offset_s is not None:
            events.append(
                Event(each.label, each.onset_s, each.offset_s, each.score, each.scientific_name)
            )
    if held_back:
        warn(f"The lesson held back {held_back} of the events in {source.name}.")
    return sorted(events, key=lambda event: (event.onset_s, event.label))


def _detections(source: Source, pipeline: Pipeline, channel: int | None) -> Iterator[Detection]:
    mixer = Mixer(source.name, source.rate_hz, channel)
    with closing(source):
        try:
            for block in source.blocks():
                yield from pipeline.push(mixer.push(block.frames))
        finally:
            # Also after a damaged file, so that the next one starts from clean detectors.
            last = pipeline.interrupt()
    yield from last
