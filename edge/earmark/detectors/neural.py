"""What the detectors that are an int8 network and an integer post-processor share."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection
from typing import Protocol, runtime_checkable

import numpy as np

from earmark.detectors.base import CardDetector, Detector, check_samples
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

    def reached_samples(self) -> dict[str, int]:
        """Say, by label, how far each open event is settled."""

    def latest_scores(self) -> np.ndarray:
        """From 0 to 1, by output column. For display only."""


@runtime_checkable
class SharesScores(Protocol):
    """A detector that can share its scores."""

    def share_scores(self, like: Detector) -> Detector | None:
        """One with the name and rules of `like`, in place of any earlier one.

        None unless both have the same network. Give it the same calls, each just after this one's.
        """


class SharedScoresDetector(CardDetector):
    """It ignores its samples, and reports what another detector's latest scores gave."""

    samples_wanted = 2**31  # it waits for nothing of its own

    def __init__(
        self,
        card: ModelCard,
        classes: Collection[str],
        accelerator: str,
        new_decoder: Callable[[dict[int, ClassRule]], Decoder],
    ) -> None:
        super().__init__(card, classes, accelerator)
        self._new_decoder, self._decoder = new_decoder, new_decoder(self._rules)
        self._updates: list[EventUpdate] = []

    def take(self, scores: Int8s) -> None:
        self._updates += self._decoder.push(scores)

    def take_last(self, end_sample: int, scores: Int8s) -> None:
        self._updates += self._decoder.finish(end_sample, scores)
        self._decoder = self._new_decoder(self._rules)

    def push(self, samples: Floats) -> list[EventUpdate]:
        return self.finish()

    def finish(self) -> list[EventUpdate]:
        updates, self._updates = self._updates, []
        return updates

    def scores(self) -> dict[str, float]:
        return self._by_label(self._decoder.latest_scores())


class NeuralDetector(CardDetector, ABC):
    """Joins a scorer to a decoder. Tuning uses the two apart, to try many rules on one run."""

    def __init__(self, card: ModelCard, network: Network, classes: Collection[str] = ()) -> None:
        super().__init__(card, classes, network.accelerator)
        self._scorer = self._scorer_of(network)
        self._levels = network.ports.output_quantization
        self._decoder = self._decoder_of(self._rules)
        self._secondary: SharedScoresDetector | None = None

    @staticmethod
    @abstractmethod
    def new_scorer(card: ModelCard, network: Network) -> Scorer: ...

    @staticmethod
    @abstractmethod
    def new_decoder(card: ModelCard, rules: dict[int, ClassRule], levels: Quantization) -> Decoder:
        """`rules` are by output column."""

    def _scorer_of(self, network: Network) -> Scorer:
        return self.new_scorer(self._card, network)

    def _decoder_of(self, rules: dict[int, ClassRule]) -> Decoder:
        return self.new_decoder(self._card, rules, self._levels)

    @property
    def samples_wanted(self) -> int:
        """Count those that must come before it can decide more. Any detector may offer this."""
        return self._scorer.samples_wanted

    @property
    def reached_samples(self) -> dict[str, int]:
        return self._decoder.reached_samples()

    def push(self, samples: Floats) -> list[EventUpdate]:
        scores = self._scorer.push(check_samples(samples))
        if not len(scores):
            return []
        if self._secondary:
            self._secondary.take(scores)
        return self._decoder.push(scores)

    def finish(self) -> list[EventUpdate]:
        decoder = self._decoder
        self._decoder = self._decoder_of(self._rules)
        end_sample, scores = self._scorer.samples_heard, self._scorer.finish()
        if self._secondary:
            self._secondary.take_last(end_sample, scores)
        return decoder.finish(end_sample, scores)

    def share_scores(self, like: Detector) -> Detector | None:
        own = _network_of(self._card)
        if not isinstance(like, NeuralDetector) or _network_of(like._card) != own:
            return None
        self._secondary = SharedScoresDetector(
            like._card, like.labels, self.accelerator, self._decoder_of
        )
        return self._secondary

    def scores(self) -> dict[str, float]:
        return self._by_label(self._decoder.latest_scores())


def _network_of(card: ModelCard) -> tuple[object, ...]:
    """What decides the scores. Compiling for the Edge TPU leaves them alike."""
    steps = (card.layout.step_frames, card.layout.lags_steps)
    return card.compiled_from_sha256 or card.sha256, card.front_end, steps, card.labels
