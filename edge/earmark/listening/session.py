"""One opening of the input: its blocks become events, clips and alerts."""

import contextlib
import time
import uuid
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace

from earmark.audio.convert import to_mono
from earmark.audio.source import Block, Source
from earmark.delivery.alerts import Alerts
from earmark.delivery.queued_event import QueuedEvent
from earmark.delivery.worker import DeliveryWorker
from earmark.errors import ModelError
from earmark.listening.clip_cutter import ClipCutter, report_delays_s
from earmark.listening.speech_guard import SpeechGuard
from earmark.listening.stream_clock import StreamClock
from earmark.pipeline import Detection, Pipeline
from earmark.service.plan import Plan
from earmark.service.vitals import Vitals
from earmark.support.clock import read_clock
from earmark.support.uptime import uptime_s


@dataclass(frozen=True)
class Outlets:
    """What outlives a session."""

    worker: DeliveryWorker
    alerts: Alerts
    vitals: Vitals
    event_counts: Counter[str] = field(default_factory=Counter)


class Session:
    """After a `ModelError`, every open event has its end, and `switch` must come next."""

    def __init__(self, plan: Plan, source: Source, outlets: Outlets) -> None:
        self._plan = plan
        self._source = source
        self._outlets = outlets
        self._pipeline = Pipeline(plan.detectors, source.rate_hz)
        self._position = 0  # in samples. A pipeline that fails may lose count.
        self._clock = StreamClock(uptime_s(), source.live)
        self._open_ids: dict[tuple[str, str], str] = {}
        self._sounding: dict[tuple[str, str], Detection] = {}
        self._paused = self._has_failed = False
        self._withheld_before = outlets.vitals.clips_withheld
        self._cutter = self._guard = None
        if plan.config.clips.enabled:
            delays_s = report_delays_s(plan.all_detectors, plan.config.clips)
            self._cutter = ClipCutter(plan.config.clips, source.rate_hz, *delays_s)
            self._guard = plan.guard and SpeechGuard(plan.guard, source.rate_hz, self._cutter)
        outlets.vitals.open(source)

    def hear(self, block: Block) -> None:
        began_s, vitals = time.perf_counter(), self._outlets.vitals
        samples = to_mono(block.frames, self._source.name, self._plan.config.input.channel)
        if block.lost_frames:
            self._interrupt(block.lost_frames)
        if block.captured_at_s is not None:
            position_s = self._pipeline.position_s + len(samples) / self._source.rate_hz
            if self._paused:
                self._clock.resume(position_s, block.captured_at_s)
            self._clock.observe(position_s, block.captured_at_s)
            # A file has no time of day, so it is heard whole.
            vitals.resting = not self._plan.hours.include(time.time())
        self._paused = False
        if vitals.resting:
            self._interrupt(len(samples))
        else:
            if self._cutter:
                self._cutter.hear(samples)
            self._position += len(samples)
            self._detect(lambda pipeline: pipeline.push(samples), is_last=False)
        self._outlets.worker.heard_uptime_s = self._clock.uptime_at_s(self._pipeline.position_s)
        vitals.hear(block, samples, time.perf_counter() - began_s)

    def pause(self) -> None:
        """The audio has stopped, for now or for good: every open event gets its end."""
        self._paused = True
        self._interrupt(0)

    @property
    def is_quiet(self) -> bool:
        return not self._open_ids

    def switch(self, plan: Plan, failed: bool = False) -> None:
        """Go on from the next sample with other detectors. `failed` ones are not asked again."""
        if failed:
            self._give_up_detectors(is_last=False)
        else:
            # They are being replaced, so a failure in their last call needs no fallback.
            with contextlib.suppress(ModelError):
                self._interrupt(0)
        self._plan, self._has_failed = plan, False
        self._pipeline = Pipeline(plan.detectors, self._source.rate_hz)
        self._pipeline.interrupt(self._position)
        if self._cutter:
            self._cutter.allow_for(*report_delays_s(plan.all_detectors, plan.config.clips))

    def _interrupt(self, skipped_samples: int) -> None:
        try:
            self._detect(lambda pipeline: pipeline.interrupt(skipped_samples), is_last=True)
        finally:
            self._position += skipped_samples
            if self._cutter:
                self._cutter.skip(skipped_samples)

    def _detect(self, step: Callable[[Pipeline], list[Detection]], is_last: bool) -> None:
        try:
            if self._guard:
                self._guard.run(step)
            detections = [] if self._has_failed else step(self._pipeline)
        except ModelError:
            self._give_up_detectors(is_last)
            raise
        self._report(detections, is_last)

    def _give_up_detectors(self, is_last: bool) -> None:
        self._has_failed, now_s = True, self._position / self._source.rate_hz
        self._report([replace(start, offset_s=now_s) for start in self._sounding.values()], is_last)

    def _report(self, detections: list[Detection], is_last: bool) -> None:
        outlets, cutter = self._outlets, self._cutter
        if cutter:
            cutter.note_speech(detections)
        for detection in detections:
            if detection.offset_s is None:
                self._sounding[detection.model, detection.label] = detection
            else:
                self._sounding.pop((detection.model, detection.label), None)
            queued = self._queued_event(detection)
            if queued.is_start:
                outlets.alerts.raise_for(queued.to_message(self._plan.device))
                outlets.event_counts[queued.label] += 1
            audio = cutter.cut(detection, is_last) if cutter else None
            outlets.worker.send(queued, audio, may_wait=not self._source.live)
        if cutter:
            outlets.vitals.clips_withheld = self._withheld_before + cutter.withheld

    def _queued_event(self, detection: Detection) -> QueuedEvent:
        key = (detection.model, detection.label)
        if detection.offset_s is None:
            event_id = self._open_ids[key] = uuid.uuid4().hex
            offset_s = None
        else:
            event_id = self._open_ids.pop(key)
            offset_s = self._clock.uptime_at_s(detection.offset_s)
        onset_s = self._clock.uptime_at_s(detection.onset_s)
        return QueuedEvent(
            event_id,
            detection.label,
            detection.score,
            detection.model,
            onset_s,
            offset_s,
            read_clock(),
        )
