"""Copies of a streaming network that run part of a step apart, so that a `start` comes sooner.

The first copy decides the events, as it would alone. The others are like its early lags.
"""

from collections.abc import Sequence

import numpy as np
from msgspec import UNSET
from msgspec.structs import replace

from earmark.detectors.postprocess import PostProcessor, Timing
from earmark.events import EventUpdate
from earmark.inference.card import ClassRule, ModelCard
from earmark.inference.network import Network
from earmark.inference.quantization import Quantization
from earmark.support.arrays import Int8s

_COPY_COUNTS = (1, 2, 4)  # for as many false alerts, eight warn hardly sooner than four


def copies_for(card: ModelCard, rule: ClassRule) -> int:
    """The fewest that keep to the rule's `early_interval_s`, or else the most that there can be."""
    layout = card.layout
    if rule.early_interval_s is UNSET or not layout.states or layout.steps_per_call > 1:
        return 1
    most_samples = round(rule.early_interval_s * card.front_end.sample_rate_hz)
    possible = [count for count in _COPY_COUNTS if not layout.step_frames % count]
    return next((x for x in possible if card.step_samples <= x * most_samples), possible[-1])


def card_of_turns(card: ModelCard, copies: int) -> ModelCard:
    """For a `Scorer`, to which each copy's turn is a step."""
    lags = tuple(copies * lag for lag in card.layout.lags_steps)
    layout = replace(card.layout, step_frames=card.layout.step_frames // copies, lags_steps=lags)
    return replace(card, layout=layout)


class StaggeredNetwork:
    """The copies take turns. Its state is the first one's."""

    def __init__(self, copies: Sequence[Network]) -> None:
        self._copies, self._turn = copies, 0
        self.accelerator, self.ports = copies[0].accelerator, copies[0].ports

    def reset(self) -> None:
        self._turn = 0
        for copy in self._copies:
            copy.reset()

    def run(self, features: Int8s) -> Int8s:
        copy, self._turn = self._copies[self._turn], (self._turn + 1) % len(self._copies)
        return copy.run(features)

    def state(self, number: int) -> Int8s:
        return self._copies[0].state(number)


class StaggeredPostProcessor(PostProcessor):
    """Takes the scores of a `StaggeredNetwork`. A class heeds only the copies that it asked for."""

    def __init__(
        self, card: ModelCard, rules: dict[int, ClassRule], levels: Quantization, copies: int
    ) -> None:
        super().__init__(rules, Timing.of(card), levels)
        self._turn_samples, self._turn = card.step_samples // copies, 0
        self._columns_by_turn = [
            [x for x, rule in rules.items() if not turn * copies_for(card, rule) % copies]
            for turn in range(copies)
        ]

    def push(self, scores: Int8s) -> list[EventUpdate]:
        updates = []
        for step_scores in scores:
            if self._turn:
                updates += self._anticipate(step_scores)
            else:
                updates += super().push(step_scores[None])
            self._turn = (self._turn + 1) % len(self._columns_by_turn)
        return updates

    def _anticipate(self, scores: Int8s) -> list[EventUpdate]:
        updates, peaks = [], np.maximum.reduce(scores[..., 0]).tolist()
        for column in self._columns_by_turn[self._turn]:
            if peaks[column] >= (tracker := self._trackers[column]).hold:
                rows = scores[:, column].tolist()
                updates += tracker.anticipate(self._step - 1, rows, self._turn * self._turn_samples)
        return updates
