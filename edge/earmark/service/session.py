"""One opening of the input: its blocks become notices, clips and alerts."""

import time
import uuid
from collections import Counter
from dataclasses import dataclass, field, replace

from earmark.audio.convert import to_mono
from earmark.audio.source import Block, Source
from earmark.delivery.clock import StreamClock, read_clock
from earmark.delivery.courier import Courier
from earmark.delivery.messages import Notice
from earmark.pipeline import Finding, Pipeline
from earmark.service.alerts import Alerts
from earmark.service.clips import SPEECH, ClipCutter
from earmark.service.plan import GUARD_NAME, Plan
from earmark.service.vitals import Vitals
from earmark.uptime import uptime_s

_RESAMPLER_DELAY_S = 0.05


@dataclass(frozen=True)
class Outlets:
    """What outlives a session."""

    courier: Courier
    alerts: Alerts
    vitals: Vitals
    event_counts: Counter[str] = field(default_factory=Counter)


class Session:
    def __init__(self, plan: Plan, source: Source, outlets: Outlets) -> None:
        self._plan = plan
        self._source = source
        self._outlets = outlets
        detectors = plan.all_detectors
        self._pipeline = Pipeline(detectors, source.rate_hz)
        self._clock = StreamClock(uptime_s(), source.live)
        self._open_ids: dict[tuple[str, str], str] = {}
        self._sounding: dict[tuple[str, str], Finding] = {}
        self._paused = False
        self._withheld_before = outlets.vitals.clips_withheld
        self._cutter = None
        if plan.config.clips.enabled:
            self._cutter = ClipCutter(
                plan.config.clips,
                source.rate_hz,
                delay_s=max(detector.max_delay_s for detector in detectors),
                speech_delay_s=_RESAMPLER_DELAY_S
                + max((each.max_delay_s for each in detectors if SPEECH in each.labels), default=0),
            )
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
            self._report(self._pipeline.push(samples), is_last=False)
        self._outlets.courier.heard_uptime_s = self._clock.uptime_at_s(self._pipeline.position_s)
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
            now_s = self._pipeline.position_s
            ends = [replace(start, offset_s=now_s) for start in self._sounding.values()]
            self._report(ends, is_last=False)
            if plan.guard:
                plan.guard.finish()
        else:
            self._interrupt(0)
        self._plan, self._pipeline = plan, self._pipeline.continued_by(plan.all_detectors)

    def _interrupt(self, skipped_samples: int) -> None:
        self._report(self._pipeline.interrupt(skipped_samples), is_last=True)
        if self._cutter:
            self._cutter.skip(skipped_samples)

    def _report(self, findings: list[Finding], is_last: bool) -> None:
        outlets, cutter = self._outlets, self._cutter
        if cutter:
            cutter.note_speech(findings)
        for finding in findings:
            if finding.offset_s is None:
                self._sounding[finding.model, finding.label] = finding
            else:
                self._sounding.pop((finding.model, finding.label), None)
            if finding.model == GUARD_NAME:
                continue
            notice = self._notice(finding)
            if notice.is_start:
                outlets.alerts.raise_for(notice.to_message(self._plan.device))
                outlets.event_counts[notice.label] += 1
            audio = cutter.cut(finding, is_last) if cutter else None
            outlets.courier.send(notice, audio, may_wait=not self._source.live)
        if cutter:
            outlets.vitals.clips_withheld = self._withheld_before + cutter.withheld

    def _notice(self, finding: Finding) -> Notice:
        key = (finding.model, finding.label)
        if finding.offset_s is None:
            event_id = self._open_ids[key] = uuid.uuid4().hex
            offset_s = None
        else:
            event_id = self._open_ids.pop(key)
            offset_s = self._clock.uptime_at_s(finding.offset_s)
        onset_s = self._clock.uptime_at_s(finding.onset_s)
        return Notice(
            event_id, finding.label, finding.score, finding.model, onset_s, offset_s, read_clock()
        )
