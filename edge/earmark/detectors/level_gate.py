"""Holds each event back until it reaches its rule's least level.

An event passes if its level so far is enough at its start, or its whole level at its end. Else it
passes with its first second that is loud enough, and then begins with that second: an hour of
quiet must neither hide a loud minute nor count as part of it.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from earmark.audio.level_log import LevelLog
from earmark.detectors.base import Detector, check_samples, lateness_s, reached_samples
from earmark.detectors.rules import LevelRule, check_calibrated
from earmark.events import EventUpdate
from earmark.support.arrays import Floats

_WINDOW_S = 1.0


@dataclass
class _Held:
    """An open event that has not been reported. Positions are those of the log."""

    start: EventUpdate
    onset: int
    judged_until: int  # where the next window to be judged ends, at the soonest


class LevelGate:
    """Follows one detector. `place` gives the log's position of a sample of the detector's."""

    def __init__(
        self,
        detector: Detector,
        log: LevelLog,
        calibration_db: float | None,
        place: Callable[[int], int],
    ) -> None:
        check_calibrated(detector.rules, calibration_db)
        self._detector, self._log, self._place = detector, log, place
        self._window = round(_WINDOW_S * log.rate_hz)
        self._least = {
            rule.label: (rule.min_level_dbfs, rule.min_level_dba - (calibration_db or 0))
            for rule in detector.rules
            if isinstance(rule, LevelRule)
        }
        self._held: dict[str, _Held] = {}
        self._later_onsets: dict[str, int] = {}  # of open events that began too quietly

    def judges(self, label: str) -> bool:
        return label in self._least

    def push(self, updates: list[EventUpdate]) -> list[EventUpdate]:
        """Take what the detector has just returned, even if that is nothing."""
        passed = []
        for update in updates:
            if not self.judges(update.label):
                passed.append(update)
            elif update.offset_sample is None:
                passed += self._begin(update)
            else:
                passed += self._end(update, update.offset_sample)
        # Later audio may be of another sound, so it is not judged until the detector has.
        reached = reached_samples(self._detector) if self._held else {}
        for label in [label for label in self._held if label in reached]:
            passed += self._if_grown(self._held[label], reached[label])
        return passed

    def _begin(self, start: EventUpdate) -> list[EventUpdate]:
        onset = self._place(start.onset_sample)
        reached = onset + self._window
        if start.reached_sample is not None:
            reached = self._place(start.reached_sample)
            if self._is_loud(start.label, onset, reached):
                return [start]
        self._held[start.label] = _Held(start, onset, min(reached, onset + self._window))
        self._log.pin((LevelGate, self._detector.name, start.label), onset)
        return []

    def _end(self, end: EventUpdate, offset_sample: int) -> list[EventUpdate]:
        starts = []
        if held := self._held.get(end.label):
            starts = self._if_grown(held, offset_sample)
        if held and not starts:
            offset = self._log.nearest_edge(self._place(offset_sample))
            is_loud = self._is_loud(end.label, self._place(end.onset_sample), offset)
            self._forget(end.label)
            start = replace(end, offset_sample=None, reached_sample=offset_sample)
            return [start, end] if is_loud else []
        if (onset := self._later_onsets.pop(end.label, None)) is not None:
            end = replace(end, onset_sample=onset, offset_sample=max(onset + 1, offset_sample))
        return [*starts, end]

    def _if_grown(self, held: _Held, reached_sample: int) -> list[EventUpdate]:
        start, stops = held.start, range(held.judged_until, self._place(reached_sample))
        if not stops:
            return []
        held.judged_until = stops.stop
        window = self._log.first_loud(held.onset, stops, self._window, *self._least[start.label])
        if not window:
            return []
        self._forget(start.label)
        ratio = self._detector.sample_rate_hz / self._log.rate_hz
        onset, reached = (start.onset_sample + round((x - held.onset) * ratio) for x in window)
        if onset > start.onset_sample:
            self._later_onsets[start.label] = onset
        return [replace(start, onset_sample=onset, reached_sample=reached)]

    def _forget(self, label: str) -> None:
        del self._held[label]
        self._log.pin((LevelGate, self._detector.name, label))

    def _is_loud(self, label: str, onset: int, stop: int) -> bool:
        least_dbfs, least_leq_db = self._least[label]
        levels = self._log.measure(self._log.nearest_edge(onset), stop)
        # Audio from before a calibration has no weighted level, and then nothing is held back.
        leq_db = math.inf if levels.leq_db is None else levels.leq_db
        return levels.level_dbfs >= least_dbfs and leq_db >= least_leq_db


class GatedDetector:
    """Keeps a detector's least levels where no pipeline does, for the Python API."""

    def __init__(self, inner: Detector, calibration_db: float | None) -> None:
        self._inner = inner
        self.name, self.labels, self.rules = inner.name, inner.labels, inner.rules
        self.sample_rate_hz, self.accelerator = inner.sample_rate_hz, inner.accelerator
        self.max_delay_s = inner.max_delay_s
        self._calibration_db = calibration_db
        self._restart()

    def _restart(self) -> None:
        is_weighted = self._calibration_db is not None
        self._log = LevelLog(self.sample_rate_hz, lateness_s([self._inner]), is_weighted)
        self._gate = LevelGate(self._inner, self._log, self._calibration_db, lambda x: x)

    def push(self, samples: Floats) -> list[EventUpdate]:
        self._log.hear((samples := check_samples(samples))[:, None])
        return self._gate.push(self._inner.push(samples))

    def finish(self) -> list[EventUpdate]:
        updates = self._gate.push(self._inner.finish())
        self._restart()
        return updates

    def scores(self) -> dict[str, float]:
        return self._inner.scores()
