"""The CNN-TCN paper's smoothing, in integers: each frame takes the commonest class around it."""

from collections import deque
from collections.abc import Collection, Sequence

import numpy as np

from earmark.detectors.postprocess import Timing
from earmark.events import EventUpdate
from earmark.inference.card import ClassRule
from earmark.support.arrays import Int8s


class MajorityVote:
    """The classes exclude each other. The network's last column means none of them.

    A class takes over once it has led the vote for its `min_duration_s`, and then from where it
    began to lead; none does after the least `min_gap_s`. A score is the highest share of the vote.
    """

    def __init__(
        self,
        rules: Sequence[ClassRule],
        columns: Collection[int],
        timing: Timing,
        window_steps: int,
    ) -> None:
        self._labels = {column: rules[column].label for column in columns}
        self._step_samples = timing.step_samples
        self._lag_steps = timing.lags_steps[-1]
        self._half_steps = window_steps // 2
        holds_s = [*(rule.min_duration_s for rule in rules), min(rule.min_gap_s for rule in rules)]
        self._min_steps = [round(s * timing.sample_rate_hz) // timing.step_samples for s in holds_s]
        self._window: deque[int] = deque()
        self._counts = [0] * (len(rules) + 1)
        self._steps_in = self._steps_out = 0
        self._current = self._leader = len(rules)
        self._current_since = self._leader_since = 0
        self._current_votes = self._leader_votes = 0

    def push(self, scores: Int8s) -> list[EventUpdate]:
        """Take the next frames' logits, as (frames, classes + 1)."""
        updates: list[EventUpdate] = []
        for vote in scores.argmax(axis=1).tolist():
            self._steps_in += 1
            if self._steps_in <= self._lag_steps:
                continue
            self._window.append(vote)
            self._counts[vote] += 1
            if len(self._window) > self._half_steps:
                self._decide(updates)
        return updates

    def finish(self, end_sample: int, scores: Int8s) -> list[EventUpdate]:
        steps = -(-end_sample // self._step_samples)
        updates = self.push(scores[: steps + self._lag_steps - self._steps_in])
        while self._steps_out < steps:
            self._decide(updates)
        return updates + self._update(self._current, self._current_votes, end_sample)

    def _decide(self, updates: list[EventUpdate]) -> None:
        step, counts = self._steps_out, self._counts
        self._steps_out += 1
        if step > self._half_steps:
            counts[self._window.popleft()] -= 1
        # A tie changes nothing.
        if (most := max(counts)) > counts[self._leader]:
            self._leader, self._leader_since, self._leader_votes = counts.index(most), step, 0
        self._leader_votes = max(self._leader_votes, most)
        if self._leader == self._current:
            self._current_votes = max(self._current_votes, most)
        elif self._steps_out - self._leader_since >= self._min_steps[self._leader]:
            boundary_sample = self._leader_since * self._step_samples
            updates += self._update(self._current, self._current_votes, boundary_sample)
            self._current, self._current_since = self._leader, self._leader_since
            self._current_votes = self._leader_votes
            updates += self._update(self._current, self._current_votes, None)

    def _update(self, column: int, votes: int, offset_sample: int | None) -> list[EventUpdate]:
        if column not in self._labels:
            return []
        score = votes / (2 * self._half_steps + 1)
        onset_sample = self._current_since * self._step_samples
        reached = self._reached_sample if offset_sample is None else None
        label = self._labels[column]
        return [EventUpdate(label, score, onset_sample, offset_sample, reached_sample=reached)]

    @property
    def _reached_sample(self) -> int:
        steps = self._steps_out if self._leader == self._current else self._leader_since
        return steps * self._step_samples

    def reached_samples(self) -> dict[str, int]:
        label = self._labels.get(self._current)
        return {label: self._reached_sample} if label else {}

    def latest_scores(self) -> np.ndarray:
        shares: np.ndarray = np.array(self._counts) / max(1, len(self._window))
        return shares
