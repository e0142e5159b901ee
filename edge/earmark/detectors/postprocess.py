"""The fixed-point post-processor: raw int8 YOHO outputs to events, in integer arithmetic.

The network describes each step several times, ever later and better. The last description
decides what is an event and where its boundaries lie. The earlier ones can only bring its
`start` forward, and need a higher score to do so.
"""

import sys
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from earmark.events import EventUpdate
from earmark.inference.card import ClassRule, ModelCard
from earmark.inference.quantization import Quantization
from earmark.support.arrays import Int8s

_FRACTION_BITS = 16

Row = Sequence[int]  # presence, start, end


@dataclass(frozen=True, slots=True)
class Timing:
    """How a network's steps lie in the audio."""

    sample_rate_hz: int
    step_samples: int
    lags_steps: tuple[int, ...]

    @classmethod
    def of(cls, card: ModelCard) -> "Timing":
        return cls(card.front_end.sample_rate_hz, card.step_samples, card.layout.lags_steps)


@dataclass(slots=True)
class _Run:
    """Steps above the hold threshold, joined across short gaps."""

    onset_sample: int
    offset_sample: int
    last_step: int
    peak: int
    confirmed: bool = False
    steps_above: int = 0  # that reached the threshold


class _Claim(NamedTuple):
    """What raised an early start. It stands until the last lag catches up with its step."""

    step: int
    level: int
    span: tuple[int, int]


class ClassTracker:
    """Follows one class. Floats appear only in the constructor and in the reported score.

    An event needs `min_steps` steps that reach its threshold.
    """

    def __init__(
        self, rule: ClassRule, timing: Timing, quantization: Quantization, min_steps: int = 1
    ) -> None:
        self._label, self._min_steps = rule.label, min_steps
        self._quantization = quantization
        self._step_samples = timing.step_samples
        self._lags = timing.lags_steps
        self._threshold = quantization.lowest_level_reaching(rule.threshold)
        self.hold = quantization.lowest_level_reaching(rule.hold_threshold)
        self._early = max(self._threshold, quantization.lowest_level_reaching(rule.early_threshold))
        self._min_gap = round(rule.min_gap_s * timing.sample_rate_hz)
        self._min_duration = round(rule.min_duration_s * timing.sample_rate_hz)
        self._samples_per_level = round(
            quantization.scale * timing.step_samples * 2**_FRACTION_BITS
        )
        self._run: _Run | None = None
        self._claim: _Claim | None = None
        self._end_sample = sys.maxsize
        self.idle = True  # no run and no claim. It is read for each class in every step.

    def push(self, step: int, rows: Sequence[Row]) -> list[EventUpdate]:
        """Take the rows, one a lag, that the network gave on hearing `step`."""
        updates: list[EventUpdate] = []
        if 0 <= (step - self._lags[-1]) * self._step_samples < self._end_sample:
            self._settle(step - self._lags[-1], rows[-1], updates)
            self.idle = not (self._run or self._claim)
        return updates + self.anticipate(step, rows)

    def anticipate(
        self, step: int, rows: Sequence[Row], late_samples: int = 0
    ) -> list[EventUpdate]:
        """Take only the early rows. They may be of steps that begin `late_samples` after ours."""
        if self._claim or (self._run and self._run.confirmed):
            return []
        for index in reversed(range(len(self._lags) - 1)):
            origin = (step - self._lags[index]) * self._step_samples + late_samples
            is_due = rows[index][0] >= self._early and 0 <= origin < self._end_sample
            if is_due and (start := self._start_early(origin, rows[index])):
                return [start]
        return []

    @property
    def reached_sample(self) -> int:
        """How far the open event is settled. It is 0 if none is."""
        return self._run.offset_sample if self._run and self._run.confirmed else 0

    def end_at(self, end_sample: int) -> None:
        """The audio stops there, though more steps may be pushed."""
        self._end_sample = end_sample

    def close(self) -> list[EventUpdate]:
        run, self._run, self.idle = self._run, None, not self._claim
        if run is None or not run.confirmed:
            return []
        return [self._update(run.peak, run.onset_sample, min(run.offset_sample, self._end_sample))]

    def _start_early(self, origin: int, row: Row) -> EventUpdate | None:
        onset, offset = span = self._span(origin, row)
        if self._run:
            unsettled_samples = onset - (self._run.last_step + 1) * self._step_samples
            if unsettled_samples < self._min_gap + self._lags[-1] * self._step_samples:
                onset = self._run.onset_sample
        if offset - onset < self._min_duration:
            return None
        self._claim, self.idle = _Claim(span[0] // self._step_samples, row[0], span), False
        return self._update(row[0], onset, reached_sample=offset)

    def _settle(self, step: int, row: Row, updates: list[EventUpdate]) -> None:
        claim = self._claim if self._claim and self._claim.step == step else None
        if row[0] >= self.hold:
            onset, offset = self._span(step * self._step_samples, row)
        elif claim:
            # The start has gone out, so this step counts whatever the last lag makes of it.
            onset, offset = claim.span
        else:
            if self._run and self._is_gap(self._run, (step + 1) * self._step_samples):
                updates += self.close()
            return

        level = max(row[0], claim.level) if claim else row[0]
        if self._run and self._run.last_step < step - 1 and self._is_gap(self._run, onset):
            updates += self.close()
        run = self._run = self._run or _Run(onset, offset, step, level)
        run.offset_sample, run.last_step, run.peak = offset, step, max(run.peak, level)
        run.steps_above += level >= self._threshold
        is_long = offset - run.onset_sample >= self._min_duration
        qualifies = is_long and run.steps_above >= self._min_steps
        if not run.confirmed and (claim or qualifies):
            if not self._claim:
                updates.append(self._update(run.peak, run.onset_sample, reached_sample=offset))
            run.confirmed, self._claim = True, None

    def _is_gap(self, run: _Run, sample: int) -> bool:
        return sample - run.offset_sample >= self._min_gap

    def _span(self, origin: int, row: Row) -> tuple[int, int]:
        """Where the sound lies within a step: at least a sample, and none beyond the audio."""
        limit = min(origin + self._step_samples, self._end_sample)
        zero = self._quantization.zero_point
        start = max(0, (row[1] - zero) * self._samples_per_level >> _FRACTION_BITS)
        end = (row[2] - zero) * self._samples_per_level >> _FRACTION_BITS
        onset = min(origin + start, limit - 1)
        return onset, max(onset + 1, min(origin + end, limit))

    def _update(
        self,
        level: int,
        onset_sample: int,
        offset_sample: int | None = None,
        reached_sample: int | None = None,
    ) -> EventUpdate:
        score = self._quantization.value_of(level)
        return EventUpdate(
            self._label, score, onset_sample, offset_sample, reached_sample=reached_sample
        )


class PostProcessor:
    """Follows the chosen classes of one stream. `rules` maps an output column to its rule."""

    def __init__(
        self, rules: dict[int, ClassRule], timing: Timing, quantization: Quantization
    ) -> None:
        self._trackers = {
            column: ClassTracker(rule, timing, quantization) for column, rule in rules.items()
        }
        self._rules, self._quantization = rules, quantization
        self._latest = np.full((1, 1 + max(rules)), quantization.zero_point)  # by lag and column
        self._step = 0

    def push(self, scores: Int8s) -> list[EventUpdate]:
        """Take the next steps' outputs, as (steps, lags, classes, 3)."""
        updates = []
        presence = scores[..., 0]
        for offset, peaks in enumerate(np.maximum.reduce(presence, axis=1).tolist()):
            for column, tracker in self._trackers.items():
                if peaks[column] >= tracker.hold or not tracker.idle:
                    updates += tracker.push(self._step, scores[offset, :, column].tolist())
            self._step += 1
        if len(presence):
            self._latest = presence[-1]
        return updates

    def reached_samples(self) -> dict[str, int]:
        return {self._rules[x].label: each.reached_sample for x, each in self._trackers.items()}

    def latest_scores(self) -> np.ndarray:
        return self._quantization.dequantize(self._latest[0])

    def highest_scores(self) -> np.ndarray:
        """Of the last step's lags."""
        return self._quantization.dequantize(self._latest.max(axis=0))

    def finish(self, end_sample: int, scores: Int8s) -> list[EventUpdate]:
        """End the stream. `scores` carry on beyond its audio until the last lag has covered it."""
        for tracker in self._trackers.values():
            tracker.end_at(end_sample)
        updates = self.push(scores)
        return updates + [end for tracker in self._trackers.values() for end in tracker.close()]
