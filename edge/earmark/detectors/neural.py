"""What the detectors that are an int8 network and an integer post-processor share."""

from abc import ABC, abstractmethod
from collections.abc import Collection
from typing import Protocol

import numpy as np

from earmark.detectors.base import CardDetector, check_samples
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


class NeuralDetector(CardDetector, ABC):
    """Joins a scorer to a decoder. Tuning uses the two apart, to try many rules on one run."""

    def __init__(self, card: ModelCard, network: Network, classes: Collection[str] = ()) -> None:
        super().__init__(card, classes, network.accelerator)
        self._scorer = self.new_scorer(card, network)
        self._levels = network.ports.output_quantization
        self._decoder = self.new_decoder(card, self._rules, self._levels)

    @staticmethod
    @abstractmethod
    def new_scorer(card: ModelCard, network: Network) -> Scorer: ...

    @staticmethod
    @abstractmethod
    def new_decoder(card: ModelCard, rules: dict[int, ClassRule], levels: Quantization) -> Decoder:
        """`rules` are by output column."""

    def push(self, samples: Floats) -> list[EventUpdate]:
        scores = self._scorer.push(check_samples(samples))
        return self._decoder.push(scores) if len(scores) else []

    def finish(self) -> list[EventUpdate]:
        decoder = self._decoder
        self._decoder = self.new_decoder(self._card, self._rules, self._levels)
        return decoder.finish(self._scorer.samples_heard, self._scorer.finish())

    def scores(self) -> dict[str, float]:
        return self._by_label(self._decoder.latest_scores())
