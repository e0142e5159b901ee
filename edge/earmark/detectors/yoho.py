"""YOHO: a network that gives each class's presence, start and end in each step."""

from typing import cast

import numpy as np

from earmark.detectors.base import BuildOptions, Detector, Kind
from earmark.detectors.neural import NeuralDetector
from earmark.detectors.postprocess import PostProcessor, Timing
from earmark.detectors.scorer import Scorer
from earmark.detectors.taught import TaughtDetector
from earmark.inference.accelerators import open_network
from earmark.inference.card import ClassRule, ModelCard
from earmark.inference.network import InterpretedNetwork, Network
from earmark.inference.quantization import Quantization
from earmark.inference.store import Model
from earmark.inference.widen import widened
from earmark.support.arrays import Floats


class YohoDetector(NeuralDetector):
    """`general`, and what `earmark train` makes by default."""

    @staticmethod
    def new_scorer(card: ModelCard, network: Network) -> Scorer:
        step_shape = (len(card.layout.lags_steps), len(card.classes), 3)
        # A step at a time, so that a widened network gets the same rounding.
        return Scorer(card, network, step_shape, frames_by_step=True)

    @staticmethod
    def new_decoder(
        card: ModelCard, rules: dict[int, ClassRule], levels: Quantization
    ) -> PostProcessor:
        return PostProcessor(rules, Timing.of(card), levels)

    def embedding(self) -> Floats:
        """The mean of the last steps'. The card must say which state holds them."""
        network, number = self._scorer.network, self._card.embedding_state or 0
        levels = Quantization(*network.ports.states[number][0]["quantization"])
        state = network.state(number)
        return np.asarray(levels.dequantize(state).reshape(-1, state.shape[-1]).mean(axis=0))

    def highest_scores(self) -> dict[str, float]:
        return self._by_label(cast(PostProcessor, self._decoder).highest_scores())


def _build(model: Model, options: BuildOptions) -> Detector:
    network = open_network(model, options.accelerator)
    if options.lesson and (sha256 := model.card.embedding_sha256):
        # Not widened, since a lesson reads the state after every step.
        detector = YohoDetector(model.card, network, options.classes)
        return TaughtDetector(detector, options.lesson, sha256, model.card.step_samples)
    on_cpu = network.accelerator == "cpu"
    if options.whole_files and on_cpu and isinstance(network, InterpretedNetwork):
        model, network = widened(model, network) or (model, network)
    return YohoDetector(model.card, network, options.classes)


KIND = Kind(_build)
