"""What the detectors that are an int8 network and an integer post-processor share."""

from abc import ABC, abstractmethod
from collections.abc import Collection

from earmark.detectors.base import CardDetector, Detector, check_samples
from earmark.detectors.decoder import Decoder
from earmark.detectors.follower import Follower
from earmark.detectors.scorer import Scorer
from earmark.events import EventUpdate
from earmark.inference.card import ClassRule, ModelCard
from earmark.inference.network import Network
from earmark.inference.quantization import Quantization
from earmark.support.arrays import Floats


class NeuralDetector(CardDetector, ABC):
    """Joins a scorer to a decoder. Tuning uses the two apart, to try many rules on one run."""

    def __init__(self, card: ModelCard, network: Network, classes: Collection[str] = ()) -> None:
        super().__init__(card, classes, network.accelerator)
        self._scorer = self._scorer_of(network)
        self._levels = network.ports.output_quantization
        self._decoder = self._decoder_of(self._rules)
        self._follower: Follower | None = None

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

    def push(self, samples: Floats) -> list[EventUpdate]:
        scores = self._scorer.push(check_samples(samples))
        if not len(scores):
            return []
        if self._follower:
            self._follower.take(scores)
        return self._decoder.push(scores)

    def finish(self) -> list[EventUpdate]:
        decoder = self._decoder
        self._decoder = self._decoder_of(self._rules)
        end_sample, scores = self._scorer.samples_heard, self._scorer.finish()
        if self._follower:
            self._follower.take_last(end_sample, scores)
        return decoder.finish(end_sample, scores)

    def follower(self, like: Detector) -> Detector | None:
        own = _network_of(self._card)
        if not isinstance(like, NeuralDetector) or _network_of(like._card) != own:
            return None
        self._follower = Follower(like._card, like.labels, self.accelerator, self._decoder_of)
        return self._follower

    def scores(self) -> dict[str, float]:
        return self._by_label(self._decoder.latest_scores())


def _network_of(card: ModelCard) -> tuple[object, ...]:
    """What decides the scores. Compiling for the Edge TPU leaves them alike."""
    steps = (card.layout.step_frames, card.layout.lags_steps)
    return card.compiled_from_sha256 or card.sha256, card.front_end, steps, card.labels
