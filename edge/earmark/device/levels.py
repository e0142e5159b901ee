"""An input's sound level over time, for the page's chart and for calibrating."""

import logging
import threading
from collections import deque
from typing import NamedTuple

from earmark.audio.level_log import LevelLog, calibrated
from earmark.support.arrays import Floats
from earmark.support.clock import uptime_s

_log = logging.getLogger(__name__)

_SPAN_S, _MOST_SPANS = 60, 1_440
_LATEST_S = 5.0
_WEIGHTED_FOR_S = 10.0  # after the last question
_CLIPPING_PEAK = 0.99


class LevelSpan(NamedTuple):
    """The level during up to a minute of listening."""

    start_uptime_s: float
    heard_s: float
    level_dbfs: float
    leq_dba: float | None  # from a calibrated input
    max_dba: float | None


class InputLevels:
    """The input's thread feeds it, and any thread may read it."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._name, self._log = "", LevelLog(1, 0)
        self._keeps_spans = False
        self._spans: deque[LevelSpan] = deque(maxlen=_MOST_SPANS)
        self._span: tuple[int, float] | None = None  # where the open one began, and its uptime
        self._weighted_until_s = self._clipping_until_s = 0.0
        self._is_hearing = False
        self.calibration_db: float | None = None

    def keep_spans(self) -> None:
        """From now on, the levels are gathered for `take_spans`."""
        self._keeps_spans = True

    def take_spans(self, with_unfinished: bool = False) -> list[LevelSpan]:
        """Return the finished minutes that nobody has taken yet, the oldest first."""
        with self._lock:
            if with_unfinished:
                self._end_span()
            spans = list(self._spans)
            self._spans.clear()
            return spans

    def weighted_level(self) -> float | None:
        """Return the A-weighted Leq of the last 5 s, in dB relative to a full-scale sine.

        Asking keeps the weighting on for some seconds, so the first answer may be None. So is the
        answer while the input rests or sends nothing.
        """
        self._weighted_until_s = uptime_s() + _WEIGHTED_FOR_S
        return calibrated(self._log.latest_leq_db(_LATEST_S), 0.0) if self._is_hearing else None

    @property
    def is_clipping(self) -> bool:
        """Whether the input has reached full scale in the last 5 s, so its levels read too low."""
        return uptime_s() < self._clipping_until_s

    def open(self, name: str, rate_hz: int) -> LevelLog:
        """Follow a new opening of the input, whose events are measured in the log returned."""
        with self._lock:
            self.pause()
            self._name, self._log = name, LevelLog(rate_hz, _LATEST_S + 1)
            return self._log

    def calibrate(self, calibration_db: float | None) -> None:
        with self._lock:
            if calibration_db != self.calibration_db:
                self._end_span()
                self.calibration_db = calibration_db

    def hear(self, frames: Floats, peak: float, start_uptime_s: float) -> None:
        log, now_s = self._log, uptime_s()
        log.is_weighted = self.calibration_db is not None or now_s < self._weighted_until_s
        if peak > _CLIPPING_PEAK:
            if self.calibration_db is not None and not self._clipping_until_s:
                message = "%s clips, so its loudest sounds read too low. %s"
                _log.warning(message, self._name, "Lower its gain, and calibrate it again.")
            self._clipping_until_s = now_s + _LATEST_S
        with self._lock:
            self._is_hearing = True
            while self._keeps_spans and len(frames):
                if not self._span:
                    self._span = log.position, start_uptime_s
                    log.pin(self, log.position)
                if len(frames) < (count := self._left_of_span()):
                    break
                log.hear(frames[:count])
                frames, start_uptime_s = frames[count:], start_uptime_s + count / log.rate_hz
                self._end_span()
            if len(frames):
                log.hear(frames)

    def skip(self, count: int) -> None:
        """So many samples were lost, or are not listened to."""
        with self._lock:
            self._is_hearing = False
            self._log.skip(count)
            if self._left_of_span() <= 0:
                self._end_span()

    def pause(self) -> None:
        """The audio has stopped, and nobody knows for how long."""
        with self._lock:
            self.skip(0)
            self._end_span()

    def _left_of_span(self) -> int:
        return self._span[0] + _SPAN_S * self._log.rate_hz - self._log.position if self._span else 0

    def _end_span(self) -> None:
        span, self._span = self._span, None
        if span and (levels := self._log.measure(span[0], self._log.position)).heard_s:
            heard_s = round(levels.heard_s, 3)
            self._spans.append(LevelSpan(span[1], heard_s, *levels.shown(self.calibration_db)))
