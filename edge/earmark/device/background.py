"""Runs a slow model on a thread of its own, so that it never delays the others."""

import contextlib
import os
import sys
import threading
import time
from collections import deque

from earmark.audio.level_log import LevelLog
from earmark.detection import Detection
from earmark.detectors.base import Detector
from earmark.device.input_health import InputHealth
from earmark.pipeline import Pipeline
from earmark.support.arrays import Floats
from earmark.support.clock import uptime_s

MAX_BACKLOG_S = 10.0
# Of audio. HLS catches up in a burst, which a model that is quick enough must not skip.
MAX_BURST_S = 150.0
_BATCH_S = 0.1  # waking the thread for each packet would cost more than a small model does
_NICENESS = 5


class BackgroundPipeline:
    """Like a `Pipeline` for one detector, but a detection comes from a later call.

    Behind a live source, a model that leaves audio waiting for `MAX_BACKLOG_S` skips it. Any other
    source waits for the model. The thread lives from a `push` until `interrupt` or `abandon`.
    """

    def __init__(
        self,
        detector: Detector,
        rate_hz: int,
        live: bool,
        health: InputHealth,
        log: LevelLog | None = None,
        calibration_db: float | None = None,
    ) -> None:
        self._pipeline = Pipeline([detector], rate_hz, log, calibration_db)
        self._detector, self._rate_hz, self._live, self._health = detector, rate_hz, live, health
        self._news = threading.Condition()
        self._waiting: deque[tuple[Floats, float]] = deque()  # each with its uptime
        self._waiting_samples = self._skipped_samples = 0
        self._found: list[Detection] = []
        self._busy_s = 0.0
        self._failure: BaseException | None = None
        self._thread: threading.Thread | None = None
        self._is_ending = False

    @property
    def samples_wanted(self) -> int:
        return round(_BATCH_S * self._rate_hz)

    def push(self, samples: Floats) -> list[Detection]:
        most_samples = MAX_BACKLOG_S * self._rate_hz
        with self._news:
            if len(samples):
                if not self._thread:
                    self._thread = threading.Thread(target=self._run, name="slow", daemon=True)
                    self._thread.start()
                if not self._live:
                    self._news.wait_for(
                        lambda: self._waiting_samples < most_samples or self._failure
                    )
                elif self._is_behind():
                    self._skip_backlog()
                self._waiting.append((samples, uptime_s()))
                self._waiting_samples += len(samples)
                if self._has_batch():
                    self._news.notify_all()
            return self._take_found()

    def interrupt(self, skipped_samples: int = 0) -> list[Detection]:
        """Waits for the model. Behind a live source, that is for about one window at most."""
        with self._news:
            if self._live and self._waiting_samples > self._detector.max_delay_s * self._rate_hz:
                self._skip_backlog()
        self._end_thread()
        return self._take_found() + self._pipeline.interrupt(skipped_samples)

    def abandon(self) -> None:
        with self._news:
            self._waiting.clear()
            self._waiting_samples = 0
        self._end_thread()

    def _end_thread(self) -> None:
        if self._thread:
            with self._news:
                self._is_ending = True
                self._news.notify_all()
            self._thread.join()
            self._thread, self._is_ending = None, False

    def _has_batch(self) -> bool:
        return self._waiting_samples >= _BATCH_S * self._rate_hz

    def _is_behind(self) -> bool:
        waited_s = uptime_s() - self._waiting[0][1] if self._waiting else 0
        return waited_s > MAX_BACKLOG_S or self._waiting_samples > MAX_BURST_S * self._rate_hz

    def _skip_backlog(self) -> None:
        self._health.note_skipped(self._detector.name, self._waiting_samples / self._rate_hz)
        self._skipped_samples += self._waiting_samples
        self._waiting.clear()
        self._waiting_samples = 0

    def _take_found(self) -> list[Detection]:
        if self._failure:
            raise self._failure
        self._health.note_busy(self._busy_s)
        found, self._found, self._busy_s = self._found, [], 0.0
        return found

    def _run(self) -> None:
        if sys.platform == "linux":  # where each thread has its own priority
            with contextlib.suppress(OSError):
                os.nice(_NICENESS)
        try:
            while self._work():
                pass
        except BaseException as error:
            with self._news:
                self._failure = error
                self._news.notify_all()

    def _work(self) -> bool:
        """False once there is nothing more to do."""
        with self._news:
            if not self._waiting:
                self._news.wait_for(lambda: self._has_batch() or self._is_ending)
            skipped, self._skipped_samples = self._skipped_samples, 0
            samples = self._waiting.popleft()[0] if self._waiting else None
            self._waiting_samples -= 0 if samples is None else len(samples)
            self._news.notify_all()
        began_s = time.perf_counter()
        found = self._pipeline.interrupt(skipped) if skipped else []
        found += [] if samples is None else self._pipeline.push(samples)
        with self._news:
            self._found += found
            self._busy_s += time.perf_counter() - began_s
            return samples is not None or not self._is_ending
