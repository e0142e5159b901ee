"""YOHO: a network that gives each class's presence, start and end in each step."""

from collections.abc import Collection, Sequence
from typing import cast

from earmark.detectors.base import BuildOptions, Detector, Kind
from earmark.detectors.embedding import mean_embedding
from earmark.detectors.neural import NeuralDetector
from earmark.detectors.postprocess import PostProcessor, Timing
from earmark.detectors.scorer import Scorer
from earmark.detectors.staggered import (
    StaggeredNetwork,
    StaggeredPostProcessor,
    card_of_turns,
    copies_for,
)
from earmark.detectors.taught import TaughtDetector
from earmark.detectors.threaded import ThreadedScorer
from earmark.inference.accelerators import open_network
from earmark.inference.batching import STEPS, STEPS_FOR_LONG_FILES, batched
from earmark.inference.card import ClassRule, ModelCard
from earmark.inference.network import InterpretedNetwork, Network
from earmark.inference.quantization import Quantization
from earmark.inference.revising import revised
from earmark.inference.store import Model
from earmark.support.arrays import Floats


def _step_shape(card: ModelCard) -> tuple[int, ...]:
    return len(card.layout.lags_steps), len(card.classes), 3


class YohoDetector(NeuralDetector):
    """`general`, and what `earmark train` makes by default."""

    @staticmethod
    def new_scorer(card: ModelCard, network: Network) -> Scorer:
        # A step at a time, so that a batched network gets the same rounding.
        return Scorer(card, network, _step_shape(card), frames_by_step=True)

    @staticmethod
    def new_decoder(
        card: ModelCard, rules: dict[int, ClassRule], levels: Quantization
    ) -> PostProcessor:
        return PostProcessor(rules, Timing.of(card), levels)

    def embedding(self) -> Floats:
        return mean_embedding(self._card, self._scorer.network)

    def highest_scores(self) -> dict[str, float]:
        return self._by_label(cast(PostProcessor, self._decoder).highest_scores())


class ThreadedDetector(YohoDetector):
    """For a long file, when cores are free."""

    def __init__(
        self, card: ModelCard, network: Network, classes: Collection[str], cores: int
    ) -> None:
        self._cores = cores
        super().__init__(card, network, classes)

    def _scorer_of(self, network: Network) -> Scorer:
        return ThreadedScorer(self._card, network, _step_shape(self._card), self._cores)


class StaggeredDetector(YohoDetector):
    """For rules with an `early_interval_s` that is shorter than a step."""

    def __init__(
        self, card: ModelCard, copies: Sequence[Network], classes: Collection[str]
    ) -> None:
        self._copy_count = len(copies)
        super().__init__(card, StaggeredNetwork(copies), classes)

    def _scorer_of(self, network: Network) -> Scorer:
        return self.new_scorer(card_of_turns(self._card, self._copy_count), network)

    def _decoder_of(self, rules: dict[int, ClassRule]) -> PostProcessor:
        return StaggeredPostProcessor(self._card, rules, self._levels, self._copy_count)


def _for_whole_files(model: Model, stepwise: InterpretedNetwork, options: BuildOptions) -> Detector:
    is_shared = options.cores > 1
    steps = STEPS_FOR_LONG_FILES if is_shared else STEPS
    batch, first = batched(model, stepwise, steps) or (model, stepwise)
    network = revised(batch, first, options.classes)
    if is_shared:
        return ThreadedDetector(batch.card, network, options.classes, options.cores)
    return YohoDetector(batch.card, network, options.classes)


def _build(model: Model, options: BuildOptions) -> Detector:
    first, card = open_network(model, options.accelerator), model.card
    chosen = options.classes or card.labels
    count = max((copies_for(card, x) for x in card.classes if x.label in chosen), default=1)
    taught_sha256 = card.embedding_sha256 if options.lesson else None
    # A lesson reads the state after every step, so it cannot take several at once.
    may_batch = options.whole_files and count == 1 and not taught_sha256
    if may_batch and first.accelerator == "cpu" and isinstance(first, InterpretedNetwork):
        return _for_whole_files(model, first, options)
    firsts = [first, *(open_network(model, first.accelerator) for _ in range(1, count))]
    copies = [revised(model, each, options.classes) for each in firsts]
    if count > 1:
        detector: YohoDetector = StaggeredDetector(card, copies, options.classes)
    else:
        detector = YohoDetector(card, copies[0], options.classes)
    if options.lesson and taught_sha256:
        typical = dict(zip(card.labels, card.typical_embeddings or (), strict=False))
        return TaughtDetector(
            detector, options.lesson, taught_sha256, card.step_samples, typical, count, model
        )
    return detector


KIND = Kind(_build)
