"""The TCN and the CNN-TCN: a network that gives each frame one class, or none."""

from earmark.detectors.base import BuildOptions, Kind
from earmark.detectors.majority import MajorityVote
from earmark.detectors.neural import NeuralDetector
from earmark.detectors.postprocess import Timing
from earmark.detectors.scorer import Scorer
from earmark.inference.accelerators import open_network
from earmark.inference.card import ClassRule, ModelCard
from earmark.inference.network import Network
from earmark.inference.quantization import Quantization
from earmark.inference.store import Model


class TcnDetector(NeuralDetector):
    """`music-loudness`."""

    @staticmethod
    def new_scorer(card: ModelCard, network: Network) -> Scorer:
        return Scorer(card, network, (len(card.classes) + 1,))

    @staticmethod
    def new_decoder(
        card: ModelCard, rules: dict[int, ClassRule], levels: Quantization
    ) -> MajorityVote:
        return MajorityVote(card.classes, rules, Timing.of(card), card.layout.smoothing_steps)


def _build(model: Model, options: BuildOptions) -> TcnDetector:
    return TcnDetector(model.card, open_network(model, options.accelerator), options.classes)


KIND = Kind(_build, has_thresholds=False)
