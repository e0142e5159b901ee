"""The detector for what `earmark learn` makes. It needs NumPy alone."""

import logging
from collections.abc import Collection

import numpy as np

from earmark.detectors.base import BuildOptions, CardDetector, Kind, check_samples
from earmark.detectors.plca.lds import Kalman
from earmark.detectors.plca.model import PlcaModel
from earmark.detectors.plca.tracker import LIVE_FRAMES, Tracker
from earmark.detectors.postprocess import PostProcessor, Timing
from earmark.events import EventUpdate
from earmark.features.erb import ErbStream, look_ahead_samples
from earmark.inference.card import ClassRule, ModelCard
from earmark.inference.quantization import Quantization
from earmark.inference.store import Model
from earmark.support.arrays import Floats

_log = logging.getLogger(__name__)

_LEVELS = 2**16


def new_decoder(card: ModelCard, rules: dict[int, ClassRule]) -> PostProcessor:
    timing = Timing(card.front_end.sample_rate_hz, card.step_samples, (0,))
    return PostProcessor(rules, timing, Quantization(1 / _LEVELS, 0))


def as_steps(activations: np.ndarray) -> np.ndarray:
    """As the post-processor takes them: each frame is a step that a sound fills or does not."""
    steps = np.zeros((len(activations), 1, activations.shape[1], 3), np.int32)
    steps[:, 0, :, 0] = np.clip(activations, 0, 1) * _LEVELS
    steps[..., 2] = _LEVELS
    return steps


class PlcaDetector(CardDetector):
    """With `smooth`, later audio also counts towards each frame."""

    def __init__(
        self, card: ModelCard, model: PlcaModel, classes: Collection[str], smooth: bool
    ) -> None:
        super().__init__(card, classes, "cpu")
        self._model, self._smooth = model, smooth
        self._kalman = Kalman(model.lds)
        self._restart()

    def _restart(self) -> None:
        self._stream = ErbStream(self._card.front_end, LIVE_FRAMES)
        self._tracker = Tracker(self._model, self._kalman, self._smooth)
        self._decoder = new_decoder(self._card, self._rules)
        self._heard = 0
        self._last_sample = 0.0

    @property
    def reached_samples(self) -> dict[str, int]:
        return self._decoder.reached_samples()

    def push(self, samples: Floats) -> list[EventUpdate]:
        samples = check_samples(samples)
        if len(samples):
            self._heard, self._last_sample = self._heard + len(samples), samples[-1]
        updates = []
        for frames in self._stream.push(samples):
            updates += self._decoder.push(as_steps(self._tracker.push(frames)))
        return updates

    def finish(self) -> list[EventUpdate]:
        front_end, decoder, heard = self._card.front_end, self._decoder, self._heard
        short = -heard % (LIVE_FRAMES * front_end.hop_samples) + look_ahead_samples(front_end)
        rest = self._stream.push(np.full(short, self._last_sample, np.float32))
        activations = np.concatenate([*map(self._tracker.push, rest), self._tracker.finish()])
        self._restart()
        return decoder.finish(heard, as_steps(activations))

    def scores(self) -> dict[str, float]:
        return self._by_label(self._decoder.latest_scores())


def _build(model: Model, options: BuildOptions) -> PlcaDetector:
    if options.accelerator not in ("auto", "cpu"):
        _log.warning("%s has no network, so it runs on the CPU", model.card.name)
    return PlcaDetector(model.card, PlcaModel.unpack(model), options.classes, options.whole_files)


KIND = Kind(_build, is_int8=False)
