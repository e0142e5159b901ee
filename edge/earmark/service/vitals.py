"""The device's health. The audio loop writes it, and other threads read it.

The state is worked out from timestamps when it is read, so a loop that hangs shows as stalled.
"""

import time
from collections.abc import Callable, Sequence

from earmark.audio.level import LevelMeter
from earmark.audio.source import STALL_S, Block, Source
from earmark.delivery.worker import DeliveryWorker
from earmark.detectors.base import Detector
from earmark.messages.common import timestamp
from earmark.messages.health import HealthMessage, State
from earmark.messages.settings import EffectiveSettings
from earmark.support.arrays import Floats
from earmark.support.clock import read_clock
from earmark.support.names import printable
from earmark.support.uptime import uptime_s
from earmark.version import VERSION

_LOAD_WINDOW_S = 5.0


class Vitals:
    """Gathers what `health` reports."""

    def __init__(self, device: str, detectors: Sequence[Detector], worker: DeliveryWorker) -> None:
        self._device = device
        self.detectors = detectors
        self._worker = worker
        self._input = ""
        self._rate_hz = 1
        self._heard_at_s = uptime_s()
        self._has_heard = False
        self._next_within_s = STALL_S
        self._overruns = 0
        self._lost_audio_s = 0.0
        self._busy_s = self._audio_s = self._load = 0.0
        self.meter = LevelMeter(self._rate_hz)
        self.input_fault: str | None = None
        self.clips_withheld = 0
        self.resting = self.stopped = False
        self.settings: Callable[[], EffectiveSettings | None] = lambda: None
        # Told the seconds of each block that the models listened to, unless the input is dead.
        self.on_listened: Callable[[float], None] = lambda _: None

    def is_idle(self) -> bool:
        """Whether the models are known to be waiting. A stall may be a model that hangs."""
        return self.resting or self.input_fault is not None

    def open(self, source: Source) -> None:
        self._input, self._rate_hz = source.name, source.rate_hz
        self.meter = LevelMeter(source.rate_hz)

    def hear(self, block: Block, samples: Floats, busy_s: float) -> None:
        self.meter.push(samples)
        self._heard_at_s, self._has_heard, self.input_fault = uptime_s(), True, None
        self._next_within_s = block.next_within_s
        self._overruns += bool(block.lost_frames or block.overflowed)
        self._lost_audio_s += block.lost_frames / self._rate_hz
        if not self.resting and self.meter.silence_s < STALL_S:
            self.on_listened(len(samples) / self._rate_hz)
        self._busy_s += busy_s
        self._audio_s += len(samples) / self._rate_hz
        if self._audio_s >= _LOAD_WINDOW_S or not self._load:
            self._load = self._busy_s / self._audio_s
        if self._audio_s >= _LOAD_WINDOW_S:
            self._busy_s = self._audio_s = 0.0

    def _state(self) -> tuple[State, str | None]:
        if self.stopped:
            return "stopped", None
        if fault := self.input_fault:
            return "no_input", fault
        if uptime_s() - self._heard_at_s > self._next_within_s:
            return "stalled", "No audio is arriving. Check the input."
        if self.meter.silence_s >= STALL_S:
            return "silent", "The input sends only zeros. Check that it is connected and not muted."
        if not self._has_heard:
            return "starting", None
        return "resting" if self.resting else "listening", None

    def health(self) -> HealthMessage:
        state, fault = self._state()
        backlog = self._worker.sink.backlog
        problems = [*filter(None, [fault]), *backlog.problems]
        hearing = state in ("listening", "resting")
        # A source that comes in bursts is not silent between them.
        late_s = uptime_s() - self._heard_at_s - 1 - (self._next_within_s - STALL_S)
        return HealthMessage(
            device=self._device,
            time=timestamp(time.time()),
            clock_synced=read_clock().synced,
            version=VERSION,
            state=state,
            healthy=hearing and not problems,
            problems=[printable(problem) for problem in problems],
            input=printable(self._input),
            input_level_dbfs=self.meter.level_dbfs if hearing else None,
            silence_s=round(self.meter.silence_s + max(0, late_s), 1),
            overruns=self._overruns,
            lost_audio_s=round(self._lost_audio_s, 3),
            load=round(self._load, 4),
            outbox_depth=backlog.depth,
            outbox_lost=backlog.lost + self._worker.events_dropped,
            clips_lost=self._worker.clips_lost,
            clips_withheld=self.clips_withheld,
            clips_expired=self._worker.clips_expired,
            model=",".join(detector.name for detector in self.detectors),
            accelerator=",".join(dict.fromkeys(d.accelerator for d in self.detectors)),
            settings=self.settings(),
        )
