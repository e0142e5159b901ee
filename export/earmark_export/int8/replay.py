"""Runs a model over stored scenes once, so that many rules can be tried on its scores."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from msgspec.structs import replace

from earmark.detectors.neural import NeuralDetector
from earmark.detectors.tcn import TcnDetector
from earmark.detectors.yoho import YohoDetector
from earmark.events import Event
from earmark.inference.card import ClassRule, ModelCard
from earmark.inference.network import InterpretedNetwork
from earmark.inference.quantization import Quantization
from earmark.inference.store import Model
from earmark_export.checkpoint import Checkpoint
from earmark_export.networks.spec import TCN_WINDOW_FRAMES
from earmark_export.training.validation import predictor
from earmark_export.weights import restore_network

# The post-processors take integers. At this step, rounding float scores changes nothing.
_FINE = Quantization(2**-16, 0)


_DETECTORS: dict[str, type[NeuralDetector]] = {"yoho": YohoDetector, "cnn-tcn": TcnDetector}


@dataclasses.dataclass(frozen=True)
class Replay:
    """A network's stored outputs, which any rules can turn into events."""

    card: ModelCard
    scores: np.ndarray  # integer levels, as (scenes, steps, *one step's shape)
    quantization: Quantization
    scene_samples: int

    @property
    def scene_s(self) -> float:
        return self.scene_samples / self.card.front_end.sample_rate_hz

    def of(self, scenes: slice) -> "Replay":
        return dataclasses.replace(self, scores=self.scores[scenes])

    def events(self, rules: Sequence[ClassRule]) -> list[list[Event]]:
        """Each scene's events, as a device with these rules would report them."""
        card = replace(self.card, classes=tuple(rules))
        return [self._decode(card, dict(enumerate(rules)), scores) for scores in self.scores]

    def events_of(self, column: int, rule: ClassRule) -> list[list[Event]]:
        """The same for one class of a YOHO model, skipping the scenes that cannot hold it."""
        lowest = self.quantization.lowest_level_reaching(rule.threshold)
        peaks = self.scores[:, :, :, column, 0].max(axis=(1, 2))
        return [
            self._decode(self.card, {column: rule}, scores) if peak >= lowest else []
            for scores, peak in zip(self.scores, peaks, strict=True)
        ]

    def _decode(
        self, card: ModelCard, rules: dict[int, ClassRule], scores: np.ndarray
    ) -> list[Event]:
        decoder = _DETECTORS[card.detector].new_decoder(card, rules, self.quantization)
        updates = decoder.finish(self.scene_samples, scores)
        events = (update.to_event(card.front_end.sample_rate_hz) for update in updates)
        return [event for event in events if event]


def replay_int8(model: Model, features: np.ndarray) -> Replay:
    card, network = model.card, InterpretedNetwork(model)
    scorer, scores = _DETECTORS[card.detector].new_scorer(card, network), []
    for scene in _padded(card, features):
        scores.append(np.concatenate(scorer.score_frames(scene.astype(np.float32))))
        scorer.restart()
    scene_samples = features.shape[1] * card.front_end.hop_samples
    return Replay(card, np.stack(scores), network.ports.output_quantization, scene_samples)


def replay_float(checkpoint: Checkpoint, card: ModelCard, features: np.ndarray) -> Replay:
    """The float network, shown what the exported one is shown."""
    spec, padded = checkpoint.spec, _padded(card, features)
    frames = hop = padded.shape[1]
    kept = slice(None)
    if spec.is_tcn:
        frames, hop = TCN_WINDOW_FRAMES, spec.call_frames
        padded = np.pad(padded, ((0, 0), (frames - hop, 0), (0, 0)))
        kept = slice(-spec.lags_steps[0] - hop, -spec.lags_steps[0])
    elif not spec.causal:
        frames, hop = spec.call_frames, card.layout.steps_per_call * spec.step_frames
        kept = slice(card.layout.steps_per_call)
    predict = predictor(restore_network(checkpoint, frames), spec)
    starts = range(0, padded.shape[1] - frames + 1, hop)
    scores = np.concatenate([predict(padded[:, at : at + frames])[:, kept] for at in starts], 1)
    scene_samples = features.shape[1] * card.front_end.hop_samples
    return Replay(card, (scores / _FINE.scale).astype(np.int32), _FINE, scene_samples)


def _padded(card: ModelCard, features: np.ndarray) -> np.ndarray:
    """Adds silence until the last lag, and the last whole call, have covered the scene."""
    layout = card.layout
    steps = -(-features.shape[1] // layout.step_frames) + layout.lags_steps[-1]
    calls = -(-steps // layout.steps_per_call)
    frames = (calls - 1) * layout.steps_per_call * layout.step_frames + layout.window_frames
    padding = ((0, 0), (0, frames - features.shape[1]), (0, 0))
    return np.pad(features, padding, constant_values=card.front_end.silence)
