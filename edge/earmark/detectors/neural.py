"""A detector made of a network and an integer post-processor: YOHO, TCN or CNN-TCN."""

from collections.abc import Collection
from typing import Protocol

import numpy as np

from earmark.detectors.base import check_samples, chosen_rules
from earmark.detectors.majority import MajorityVote
from earmark.detectors.postprocess import PostProcessor, Timing
from earmark.detectors.scorer import Scorer
from earmark.events import EventUpdate
from earmark.inference.card import ClassRule, ModelCard
from earmark.inference.network import Network
from earmark.inference.quantization import Quantization
from earmark.support.arrays import Floats, Int8s


class Decoder(Protocol):
    """Turns one stream's raw outputs into event updates."""

    def push(self, scores: Int8s) -> list[EventUpdate]: ...

    def finish(self, end_sample: int, scores: Int8s) -> list[EventUpdate]: ...

    def latest_scores(self) -> np.ndarray:
        """From 0 to 1, by output column. For display only."""


def new_decoder(card: ModelCard, rules: dict[int, ClassRule], levels: Quantization) -> Decoder:
    timing = Timing(card.front_end.sample_rate_hz, card.step_samples, card.layout.lags_steps)
    if card.detector == "yoho":
        return PostProcessor(rules, timing, levels)
    return MajorityVote(card.classes, rules, timing, card.layout.smoothing_steps)


class NeuralDetector:
    def __init__(self, card: ModelCard, network: Network, classes: Collection[str] = ()) -> None:
        self._card = card
        self._rules = chosen_rules(card, classes)
        self.name = card.name
        self.rules = tuple(self._rules.values())
        self.labels = tuple(rule.label for rule in self._rules.values())
        self.sample_rate_hz = card.front_end.sample_rate_hz
        self.accelerator = network.accelerator
        self.max_delay_s = card.max_delay_s
        self._scorer = Scorer(card, network)
        self._decoder = self._new_decoder()

    def _new_decoder(self) -> Decoder:
        return new_decoder(self._card, self._rules, self._scorer.network.ports.output_quantization)

    def push(self, samples: Floats) -> list[EventUpdate]:
        scores = self._scorer.push(check_samples(samples))
        return self._decoder.push(scores) if len(scores) else []

    def finish(self) -> list[EventUpdate]:
        decoder, self._decoder = self._decoder, self._new_decoder()
        return decoder.finish(self._scorer.samples_heard, self._scorer.finish())

    def scores(self) -> dict[str, float]:
        latest = self._decoder.latest_scores()
        return {rule.label: float(latest[column]) for column, rule in self._rules.items()}
