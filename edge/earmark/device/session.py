"""One opening of the input: its blocks become events and clips."""

import contextlib
import time
import uuid
from collections.abc import Callable
from datetime import date
from typing import TYPE_CHECKING

import numpy as np
from msgspec.structs import replace

from earmark.audio.convert import Mixer, only_channel
from earmark.audio.source import Block, Source
from earmark.config.schema import ClipsConfig, Config
from earmark.delivery.dispatcher import Dispatcher
from earmark.detection import Detection
from earmark.detectors.base import Detector, lateness_s, set_day
from earmark.detectors.class_names import labels_named
from earmark.detectors.privacy import GUARD_NAME, UNREPORTED_PREFIX
from earmark.device.background import MAX_BACKLOG_S, MAX_BURST_S, BackgroundPipeline
from earmark.device.clip_cutter import ClipCutter, report_delays_s
from earmark.device.input_health import InputHealth
from earmark.device.speech_guard import SpeechGuard
from earmark.device.stream_clock import StreamClock
from earmark.errors import AcceleratorError, ModelError
from earmark.pipeline import Detecting, Pipeline, with_levels
from earmark.settings.snapshot import DetectorSet
from earmark.sources.input import array_of
from earmark.support.arrays import Floats
from earmark.support.clock import is_clock_set, read_clock, unix_s, uptime_s

if TYPE_CHECKING:
    from earmark.device.bearings import BearingTracker

_NO_SAMPLES = np.zeros(0, np.float32)
_LONGEST_WAIT_S = 0.4  # for more audio, which keeps the level fresh and a stop quick


class Session:
    """After a `ModelError`, every open event has its end, and `switch` must come next."""

    def __init__(
        self,
        config: Config,
        detectors: DetectorSet,
        guard: Detector | None,
        source: Source,
        dispatcher: Dispatcher,
        health: InputHealth,
        recorded_on: date | None = None,
    ) -> None:
        self._config, self._source = config, source
        self._dispatcher, self._health = dispatcher, health
        self._detectors, self._guard_detector = detectors, guard
        self._recorded_on = self._day = recorded_on
        self._position = 0  # in samples. A pipeline that fails may lose count.
        self._bearings: BearingTracker | None = None
        if array := array_of(config.input):
            from earmark.device import bearings

            self._bearings = bearings.BearingTracker(array, source, config.input.channel)
        health.array, health.array_problem = array, None
        self._channel = None if array else config.input.channel
        self._mixer = Mixer(source.name, source.rate_hz, self._channel)
        self._levels = health.levels
        self._level_log = self._levels.open(config.input.name or source.name, source.rate_hz)
        self._clock = StreamClock(uptime_s(), source.live)
        self._sounding: dict[tuple[str, str], Detection] = {}  # the starts, by model and label
        self._paused = self._resting = self._has_failed = False
        self._cutter = self._guard = None
        self._outline = health.outline
        if config.clips.enabled:
            self._cutter = ClipCutter(self._clips(), source.rate_hz, *self._report_delays_s())
            self._guard = guard and SpeechGuard(guard, source.rate_hz, self._cutter)
        self._make_pipelines()
        health.note_open(config.input.name or source.name, source.rate_hz)

    def _clips(self) -> ClipsConfig:
        """A model's name in `clips.classes` also stands for the classes of one deployed since."""
        clips, detectors = self._config.clips, self._detectors
        named = labels_named(detectors.config.clips.classes, detectors.cards)
        return replace(clips, classes=(*clips.classes, *named))

    def _report_delays_s(self) -> tuple[float, float]:
        detectors = [*self._detectors.detectors, *filter(None, [self._guard_detector])]
        start_s, speech_s = report_delays_s(detectors, self._clips())
        has_slow = any(each.name in self._detectors.slow_models for each in detectors)
        return start_s + MAX_BACKLOG_S * has_slow, speech_s

    def _make_pipelines(self) -> None:
        source, detectors = self._source, self._detectors.detectors
        slow = [each for each in detectors if each.name in self._detectors.slow_models]
        log, calibration_db = self._level_log, self._detectors.config.input.calibration_db
        log.exact_s = max(log.exact_s, lateness_s(detectors) + MAX_BURST_S * bool(slow))
        self._levels.calibrate(calibration_db)
        self._background = [
            BackgroundPipeline(each, source.rate_hz, source.live, self._health, log, calibration_db)
            for each in slow
        ]
        quick = [each for each in detectors if each not in slow]
        quick += self._guard.join(quick, self._position) if self._guard else []
        foreground = Pipeline(quick, source.rate_hz, log, calibration_db)
        self._pipelines: list[Detecting] = [foreground, *self._background]
        for pipeline in self._pipelines:
            pipeline.interrupt(self._position)
        set_day(detectors, self._day)
        if self._bearings:
            self._bearings.allow_for({each.name: each.max_delay_s for each in slow})

    @property
    def _position_s(self) -> float:
        return self._position / self._source.rate_hz

    def hear(self, block: Block) -> None:
        began_s = time.perf_counter()
        frames = microphones = block.frames
        if self._bearings:
            frames, microphones = self._bearings.split(frames)
            self._health.array_problem = self._bearings.problem
        samples = self._mixer.push(frames)
        if block.lost_frames:
            self._interrupt(block.lost_frames)
        if block.captured_at_s is not None:
            position_s = self._position_s + len(samples) / self._source.rate_hz
            if self._paused:
                self._clock.resume(position_s, block.captured_at_s)
            self._clock.observe(position_s, block.captured_at_s, block.is_paced)
            # A file has no time of day, so it is heard whole.
            self._follow_clock()
        self._paused = False
        frames = only_channel(frames, self._source.name, self._channel)
        if self._resting:
            self._interrupt(len(samples))
        else:
            self._measure(frames, block.is_gap)
            if self._bearings:
                self._push_with_bearings(self._bearings, samples, microphones)
            else:
                self._push(samples)
        heard_uptime_s = self._clock.uptime_at_s(self._position_s)
        self._dispatcher.note_heard(self._config.input.name, heard_uptime_s)
        if not self._resting:
            self._health.tap.hear(samples, self._source.rate_hz)
        self._health.note_block(block, frames, time.perf_counter() - began_s, self._resting)
        self._announce_health()

    def _measure(self, frames: Floats, is_gap: bool) -> None:
        """Levels are taken before the mixer, which may cancel a sound or turn it down."""
        if is_gap:
            self._levels.skip(len(frames))
        else:
            self._levels.hear(frames, self._mixer.peak, self._clock.uptime_at_s(self._position_s))

    def _push(self, samples: Floats) -> None:
        if self._cutter:
            self._cutter.hear(samples)
        self._position += len(samples)
        self._detect(lambda pipeline: pipeline.push(samples), is_last=False)

    def _push_with_bearings(
        self, bearings: "BearingTracker", samples: Floats, microphones: Floats
    ) -> None:
        """A long block is cut where a model decides, so that no bearing knows of later audio."""
        done = 0
        try:
            while done < len(samples):
                wanted = min(each.samples_wanted for each in self._pipelines)
                piece = slice(done, done + bearings.next_cut(wanted))
                done = piece.stop
                bearings.hear(microphones[piece])
                self._push(samples[piece])
                self._follow(bearings)
        finally:
            if done < len(samples):  # a model has failed, but the clips and their guard go on
                bearings.hear(microphones[done:])
                self._push(samples[done:])

    def _follow(self, bearings: "BearingTracker") -> None:
        for key, bearing in bearings.follow():
            self._sounding[key] = replace(self._sounding[key], **bearing._asdict())
            self._dispatcher.follow(self._dated(self._sounding[key]))
        self._health.followed = tuple(self._sounding.values())

    def _announce_health(self) -> None:
        if (outline := self._health.outline) != self._outline:
            self._outline = outline
            self._dispatcher.wake()

    @property
    def frames_wanted(self) -> int:
        """Count the frames that must come before anything more can be decided."""
        if self._health.tap.is_watched:
            return 0
        most = round(_LONGEST_WAIT_S * self._source.rate_hz)
        return most if self._resting else min(most, *(x.samples_wanted for x in self._pipelines))

    def _follow_clock(self) -> None:
        """A clock that was never set would rest at the wrong hours, so it never rests."""
        now_s, hours = unix_s(), self._detectors.hours
        is_set = is_clock_set(now_s)
        self._resting = self._health.is_paused or (is_set and not hours.include(now_s))
        self._health.note_hours_ignored(hours.are_limited and not is_set)
        day = self._recorded_on or (date.fromtimestamp(now_s) if is_set else None)
        if day != self._day:
            self._day = day
            set_day(self._detectors.detectors, day)

    def collect(self) -> None:
        """No audio has come, but a slow model may have finished a window."""
        if self._background:
            self._detect(lambda pipeline: pipeline.push(_NO_SAMPLES), is_last=False)

    def pause(self) -> None:
        """The audio has stopped, for now or for good: every open event gets its end."""
        self._paused = True
        self._announce_health()
        self._levels.pause()
        self._interrupt(0)

    @property
    def is_quiet(self) -> bool:
        return not self._sounding

    def switch(self, detectors: DetectorSet, failed: bool = False) -> None:
        """Go on from the next sample with other detectors. `failed` ones are not asked again."""
        if failed:
            self._give_up_detectors(is_last=False)
        else:
            # They are being replaced, so a failure in their last call needs no fallback.
            with contextlib.suppress(ModelError):
                self._interrupt(0)
        self._detectors, self._has_failed = detectors, False
        self._make_pipelines()
        if self._cutter:
            self._cutter.config = self._clips()
            self._cutter.allow_for(*self._report_delays_s())

    def _interrupt(self, skipped_samples: int) -> None:
        try:
            self._detect(lambda pipeline: pipeline.interrupt(skipped_samples), is_last=True)
        finally:
            self._position += skipped_samples
            if skipped_samples:
                self._levels.skip(skipped_samples)
            if self._cutter:
                self._cutter.skip(skipped_samples)
            if self._bearings:
                self._bearings.skip(skipped_samples)

    def _detect(self, step: Callable[[Detecting], list[Detection]], is_last: bool) -> None:
        try:
            if self._guard:
                self._guard.run(step)
            # Each is reported before the next is asked, which may have to wait for its thread.
            for pipeline in () if self._has_failed else self._pipelines:
                self._report(step(pipeline), is_last)
        except (ModelError, AcceleratorError):
            self._give_up_detectors(is_last)
            raise

    def _give_up_detectors(self, is_last: bool) -> None:
        self._has_failed = True
        if self._guard:
            self._guard.note_failure()
        for pipeline in self._background:
            pipeline.abandon()
        if self._cutter:
            self._cutter.end_unreported_speech()
        self._report([self._ended_now(start) for start in self._sounding.values()], is_last)

    def _ended_now(self, start: Detection) -> Detection:
        end = replace(start, offset_s=self._position_s)
        span = round(start.onset_s * self._source.rate_hz), self._position
        return with_levels(end, self._level_log, *span, self._levels.calibration_db)

    def _report(self, detections: list[Detection], is_last: bool) -> None:
        cutter = self._cutter
        withheld_before = cutter.withheld if cutter else 0
        if cutter:
            cutter.note_speech(detections)
        for detection in detections:
            if detection.model == GUARD_NAME or detection.model.startswith(UNREPORTED_PREFIX):
                continue
            audio = cutter.cut(detection, is_last) if cutter else None
            located = self._bearings.locate(detection) if self._bearings else detection
            self._dispatcher.send(self._dated(self._with_id(located)), audio, not self._source.live)
        if self._bearings:
            self._health.followed = tuple(self._sounding.values())
        if cutter:
            self._health.note_withheld_clips(cutter.withheld - withheld_before)

    def _with_id(self, detection: Detection) -> Detection:
        key = detection.model, detection.label
        if detection.is_start:
            self._sounding[key] = replace(detection, id=uuid.uuid4().hex)
        start = self._sounding[key] if detection.is_start else self._sounding.pop(key)
        return replace(detection, id=start.id)

    def _dated(self, detection: Detection) -> Detection:
        """Count its times from the boot."""
        uptime_at_s = self._clock.uptime_at_s
        return replace(
            detection,
            onset_s=uptime_at_s(detection.onset_s),
            offset_s=None if detection.offset_s is None else uptime_at_s(detection.offset_s),
            clock=read_clock(),
            input=self._config.input.name,
        )
