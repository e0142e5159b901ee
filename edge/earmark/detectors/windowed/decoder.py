"""Windows' scores to events, by the rules that every class has."""

import dataclasses

import numpy as np
from msgspec.structs import replace

from earmark.detectors.postprocess import ClassTracker, Timing
from earmark.events import EventUpdate
from earmark.inference.card import ClassRule
from earmark.inference.quantization import Quantization

_LEVELS = 2**24
_FINE = Quantization(1 / _LEVELS, 0)
_WHOLE_STEP = (0, 2 * _LEVELS)  # a start and an end, which is cut to the step


class WindowDecoder:
    """An event runs from the beginning of its first window to the end of its last.

    Only the classes that are sounding have a tracker, so thousands cost no more than a few.
    """

    def __init__(
        self, rules: dict[int, ClassRule], timing: Timing, window_samples: int, min_windows: int
    ) -> None:
        self._rules, self._timing, self._min_windows = rules, timing, min_windows
        self._overlap_samples = window_samples - timing.step_samples
        self._columns = np.array(list(rules), int)
        self._holds = np.array([rule.hold_threshold for rule in rules.values()], np.float32)
        self._trackers: dict[int, ClassTracker] = {}
        self._step = 0

    def push(self, scores: np.ndarray, heard_samples: int) -> list[EventUpdate]:
        """Take the next window's scores, from 0 to 1, by output column."""
        for column in self._columns[scores[self._columns] >= self._holds].tolist():
            if column not in self._trackers:
                self._trackers[column] = self._new_tracker(self._rules[column])
        updates = []
        for column, tracker in sorted(self._trackers.items()):
            updates += tracker.push(self._step, [(int(scores[column] * _LEVELS), *_WHOLE_STEP)])
            if tracker.idle:
                del self._trackers[column]
        self._step += 1
        return self._with_whole_windows(updates, heard_samples)

    def finish(self, heard_samples: int) -> list[EventUpdate]:
        """End the stream. The next window is the first of another."""
        ends = [end for _, tracker in sorted(self._trackers.items()) for end in tracker.close()]
        self._trackers, self._step = {}, 0
        return self._with_whole_windows(ends, heard_samples)

    def reached_samples(self) -> dict[str, int]:
        return {
            self._rules[column].label: tracker.reached_sample + self._overlap_samples
            for column, tracker in self._trackers.items()
            if tracker.reached_sample
        }

    def _new_tracker(self, rule: ClassRule) -> ClassTracker:
        """A tracker counts in steps, which are shorter than windows by the overlap."""
        overlap_s = self._overlap_samples / self._timing.sample_rate_hz
        in_steps = replace(
            rule,
            min_gap_s=rule.min_gap_s + overlap_s,
            min_duration_s=max(0, rule.min_duration_s - overlap_s),
        )
        return ClassTracker(in_steps, self._timing, _FINE, self._min_windows)

    def _with_whole_windows(self, updates: list[EventUpdate], limit: int) -> list[EventUpdate]:
        def later(sample: int | None) -> int | None:
            return sample and min(sample + self._overlap_samples, limit)

        return [
            dataclasses.replace(
                x, offset_sample=later(x.offset_sample), reached_sample=later(x.reached_sample)
            )
            for x in updates
        ]
