"""The one path from a source's samples to event updates, whatever the source."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import closing
from functools import partial
from typing import TYPE_CHECKING, Protocol

from msgspec.structs import replace

from earmark.audio.convert import Mixer, Resampler, only_channel
from earmark.audio.signal_check import CheckedSource
from earmark.audio.source import Source, warn
from earmark.detection import Detection
from earmark.detectors.base import Detector, lateness_s
from earmark.detectors.privacy import SPEECH_LABELS, UNREPORTED_PREFIX
from earmark.detectors.rules import has_least_levels
from earmark.events import Event, EventUpdate
from earmark.support.arrays import Floats

if TYPE_CHECKING:
    from earmark.audio.level_log import LevelLog
    from earmark.detectors.level_gate import LevelGate

_FILE_BACKLOG_S = 600.0  # more audio than a detector that shares a file between cores holds back


class Detecting(Protocol):
    """What is asked of a `Pipeline`, and of one that runs in the background."""

    @property
    def samples_wanted(self) -> int: ...

    def push(self, samples: Floats) -> list[Detection]: ...

    def interrupt(self, skipped_samples: int = 0) -> list[Detection]: ...


class Pipeline:
    """Feeds one source's mono samples to several detectors, resampling once for each rate.

    With a `log`, which must hear the audio first, each detection has its levels. Rules with a
    least level need one.
    """

    def __init__(
        self,
        detectors: Sequence[Detector],
        rate_hz: int,
        log: "LevelLog | None" = None,
        calibration_db: float | None = None,
    ) -> None:
        self._detectors, self._log, self._calibration_db = detectors, log, calibration_db
        self._rate_hz = rate_hz
        rates_hz = {detector.sample_rate_hz for detector in detectors}
        self._resamplers = {to_hz: Resampler(rate_hz, to_hz) for to_hz in rates_hz}
        self._origin = 0  # the source's sample that the detectors count from
        self._position = 0
        self._gates = {x.name: self._gate_of(x) for x in detectors if has_least_levels(x.rules)}

    def _gate_of(self, detector: Detector) -> "LevelGate":
        from earmark.detectors.level_gate import LevelGate

        assert self._log, "A least level cannot be kept without a log of the levels"
        place = partial(self._position_of, detector)
        return LevelGate(detector, self._log, self._calibration_db, place)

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
            if (updates := detector.push(by_rate[detector.sample_rate_hz])) or self._gates:
                detections += self._place(detector, updates)
        return detections

    def _place(self, detector: Detector, updates: list[EventUpdate]) -> list[Detection]:
        detections = []
        if gate := self._gates.get(detector.name):
            spoken = (x for x in updates if x.label in SPEECH_LABELS and gate.judges(x.label))
            model = UNREPORTED_PREFIX + detector.name
            detections = [replace(self._detection(detector, x), model=model) for x in spoken]
            updates = gate.push(updates)
        for update in updates:
            detection = self._detection(detector, update)
            if self._log:
                detection = self._with_levels(self._log, detection, detector, update)
            detections.append(detection)
        return detections

    def _detection(self, detector: Detector, update: EventUpdate) -> Detection:
        def seconds(sample: int) -> float:
            return self._origin / self._rate_hz + sample / detector.sample_rate_hz

        return Detection(
            detector.name,
            update.label,
            update.score,
            seconds(update.onset_sample),
            None if update.offset_sample is None else seconds(update.offset_sample),
            update.lesson_match,
            update.scientific_name,
        )

    def _position_of(self, detector: Detector, sample: int) -> int:
        return self._origin + sample * self._rate_hz // detector.sample_rate_hz

    def _with_levels(
        self, log: "LevelLog", detection: Detection, detector: Detector, update: EventUpdate
    ) -> Detection:
        last = update.reached_sample if detection.is_start else update.offset_sample
        onset = self._position_of(detector, update.onset_sample)
        stop = self._position if last is None else self._position_of(detector, last)
        return with_levels(detection, log, onset, stop, self._calibration_db)


def with_levels(
    detection: Detection, log: "LevelLog", onset: int, stop: int, calibration_db: float | None
) -> Detection:
    """Measure it between two positions. The log keeps a start's onset in mind until the end."""
    # A start may reach the very last sample, and then only some blocks would bring a later edge.
    last = stop if detection.is_start else log.nearest_edge(stop)
    levels = log.measure(log.nearest_edge(onset), last)
    log.pin((detection.model, detection.label), *((onset, stop) if detection.is_start else ()))
    dbfs, leq_dba, max_dba = levels.shown(None if detection.is_start else calibration_db)
    return replace(detection, level_dbfs=dbfs, leq_dba=leq_dba, max_dba=max_dba)


def find_events(
    source: Source,
    detectors: Sequence[Detector],
    channel: int | None = None,
    calibration_db: float | None = None,
    spoken: list[Event] | None = None,
) -> list[Event]:
    """Every event of a finite source, by onset. Closes the source.

    `spoken` gains the speech that has a least level, however quiet it is.
    """
    events, held_back, source = [], 0, CheckedSource(source, channel)
    for each in _detections(source, detectors, channel, calibration_db):
        if each.offset_s is None:
            continue
        event = Event(each.label, each.onset_s, each.offset_s, each.score, each.scientific_name)
        if each.model.startswith(UNREPORTED_PREFIX):
            if spoken is not None:
                spoken.append(event)
        elif each.is_held_back:
            held_back += 1
        else:
            events.append(event)
    if held_back:
        warn(f"The lesson held back {held_back} of the events in {source.name}.")
    return sorted(events, key=lambda event: (event.onset_s, event.label))


def _detections(
    source: Source, detectors: Sequence[Detector], channel: int | None, calibration_db: float | None
) -> Iterator[Detection]:
    mixer, log = Mixer(source.name, source.rate_hz, channel), None
    if any(has_least_levels(detector.rules) for detector in detectors):
        from earmark.audio.level_log import LevelLog

        exact_s = lateness_s(detectors) + _FILE_BACKLOG_S
        log = LevelLog(source.rate_hz, exact_s, is_weighted=calibration_db is not None)
    with closing(source):
        pipeline = Pipeline(detectors, source.rate_hz, log, calibration_db)
        try:
            for block in source.blocks():
                samples = mixer.push(block.frames)
                if log and block.is_gap:
                    log.skip(len(samples))
                elif log and len(samples):
                    log.hear(only_channel(block.frames, source.name, channel))
                yield from pipeline.push(samples)
        finally:
            # Also after a damaged file, so that the next one starts from clean detectors.
            last = pipeline.interrupt()
    yield from last
