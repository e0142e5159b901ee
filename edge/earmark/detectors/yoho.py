"""YOHO: a network that gives each class's presence, start and end in each step."""

from earmark.detectors.base import BuildOptions, Kind
from earmark.detectors.neural import NeuralDetector
from earmark.detectors.postprocess import PostProcessor, Timing
from earmark.detectors.scorer import Scorer
from earmark.inference.accelerators import open_network
from earmark.inference.card import ClassRule, ModelCard
from earmark.inference.network import InterpretedNetwork, Network
from earmark.inference.quantization import Quantization
from earmark.inference.store import Model
from earmark.inference.widen import widened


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


def _build(model: Model, options: BuildOptions) -> YohoDetector:
    network = open_network(model, options.accelerator)
    on_cpu = network.accelerator == "cpu"
    if options.whole_files and on_cpu and isinstance(network, InterpretedNetwork):
        model, network = widened(model, network) or (model, network)
    return YohoDetector(model.card, network, options.classes)


KIND = Kind(_build)
