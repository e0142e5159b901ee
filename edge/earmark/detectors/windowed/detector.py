"""Cuts the audio into a classifier's windows, and scores each."""

import logging
from collections.abc import Collection
from datetime import date

import numpy as np

from earmark.detectors.base import BuildOptions, CardDetector, Kind, check_samples
from earmark.detectors.postprocess import Timing
from earmark.detectors.windowed.decoder import WindowDecoder
from earmark.detectors.windowed.species import EVERY_WEEK, week_of
from earmark.detectors.windowed.tuning import with_settings
from earmark.events import EventUpdate
from earmark.inference.card import Classifier, ModelCard
from earmark.inference.store import Model
from earmark.inference.waveform import WaveformNetwork, shared_network
from earmark.support.arrays import Floats

_log = logging.getLogger(__name__)

# A last window with less audio than this share is left out, as BirdNET-Analyzer leaves it.
_LEAST_LAST_WINDOW = 1 / 3


class WindowedDetector(CardDetector):
    """Reports only the species that are expected in the week of `set_day`."""

    def __init__(self, card: ModelCard, network: WaveformNetwork, classes: Collection[str]) -> None:
        self._classifier = card.classifier or Classifier()
        self._weeks = _weeks_of_chosen(card, self._classifier, classes)
        super().__init__(card, classes, "cpu", columns=set(np.flatnonzero(self._weeks).tolist()))
        self._network = network
        self._window = np.zeros(card.layout.window_frames, np.float32)
        min_windows = self._classifier.min_windows
        self.max_delay_s += (min_windows - 1) * card.step_samples / self.sample_rate_hz
        self._decoder = WindowDecoder(self._rules, Timing.of(card), len(self._window), min_windows)
        self._latest = np.zeros(len(card.classes), np.float32)
        self._filled = self._heard = self._week = 0

    def set_day(self, day: date | None) -> None:
        self._week = week_of(day)

    def push(self, samples: Floats) -> list[EventUpdate]:
        samples, updates = check_samples(samples), []
        window, step = self._window, self._card.step_samples
        while count := min(len(samples), len(window) - self._filled):
            window[self._filled : self._filled + count], samples = samples[:count], samples[count:]
            self._filled += count
            self._heard += count
            if self._filled == len(window):
                updates += self._score_window()
                self._filled -= step
                window[: self._filled] = window[step:]
        return updates

    def finish(self) -> list[EventUpdate]:
        length, updates = len(self._window), []
        is_first = self._heard < length
        unscored = self._filled - (0 if is_first else length - self._card.step_samples)
        if unscored and (is_first or self._filled >= _LEAST_LAST_WINDOW * length):
            self._window[self._filled :] = 0
            updates = self._score_window()
        updates += self._decoder.finish(self._heard)
        self._filled = self._heard = 0
        return updates

    def _score_window(self) -> list[EventUpdate]:
        scores = self._network.run(self._window)
        if self._classifier.activation == "sigmoid":
            scores = 1 / (1 + np.exp(-scores.clip(-60, 60)))
        elif self._classifier.activation == "softmax":
            scores = np.exp(scores - np.logaddexp.reduce(scores))
        is_expected = (self._weeks >> self._week & 1).astype(bool)
        self._latest = np.where(is_expected, np.nan_to_num(scores).clip(0, 1), 0)
        return self._decoder.push(self._latest, self._heard)

    def scores(self) -> dict[str, float]:
        return self._by_label(self._latest)


def _weeks_of_chosen(
    card: ModelCard, classifier: Classifier, classes: Collection[str]
) -> np.ndarray:
    weeks = np.array(classifier.weeks or [EVERY_WEEK] * len(card.classes), np.int64)
    for column, rule in enumerate(card.classes):
        if rule.label not in classes or weeks[column]:
            continue
        if classifier.scientific_names and classifier.scientific_names[column]:
            message = "%s is not expected at this place or in the species list, so it is left out."
            _log.warning(message, rule.label)
        else:
            weeks[column] = EVERY_WEEK  # a gun or an engine has no range
    return weeks


def _build(model: Model, options: BuildOptions) -> WindowedDetector:
    card = model.card
    if options.accelerator not in ("auto", "cpu"):
        _log.warning("%s takes raw audio, so it runs on the CPU", card.name)
    shape = (card.name, card.layout.window_frames, len(card.classes))
    # Threads that work through files would only wait for each other.
    if options.whole_files:
        network = WaveformNetwork(model.content, *shape, threads=options.cores)
    else:
        network = shared_network(model.content, card.sha256, *shape)
    return WindowedDetector(card, network, options.classes)


KIND = Kind(_build, is_int8=False, is_slow=True, holds_at_threshold=True, configure=with_settings)
