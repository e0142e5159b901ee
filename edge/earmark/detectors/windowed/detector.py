"""Cuts the audio into a classifier's windows, and scores each."""

import logging
from collections.abc import Collection, Sequence
from dataclasses import replace
from datetime import date

import numpy as np

from earmark.detectors.base import BuildOptions, CardDetector, Kind, check_samples
from earmark.detectors.postprocess import Timing
from earmark.detectors.windowed.decoder import WindowDecoder
from earmark.detectors.windowed.species import week_of
from earmark.detectors.windowed.tuning import with_settings
from earmark.events import EventUpdate
from earmark.inference.card import EVERY_WEEK, Classifier, ModelCard
from earmark.inference.store import Model
from earmark.inference.waveform import WaveformNetwork, shared_network
from earmark.support.arrays import Floats

_log = logging.getLogger(__name__)

# A last window with less audio than this share is mostly padding, and is not trusted alone.
_LEAST_TRUSTED_SHARE = 1 / 3


class WindowedDetector(CardDetector):
    """Reports only the species that are expected in the week of `set_day`."""

    def __init__(self, card: ModelCard, network: WaveformNetwork, classes: Collection[str]) -> None:
        self._classifier = card.classifier or Classifier()
        self._weeks = np.array(self._classifier.weeks or [EVERY_WEEK] * len(card.classes), np.int64)
        super().__init__(card, classes, "cpu", columns=set(np.flatnonzero(self._weeks).tolist()))
        self._network, self._scientific_names = network, card.scientific_names
        self._window = np.zeros(card.layout.window_frames, np.float32)
        self._passed = np.zeros(card.step_samples, np.float32)  # the audio before the window
        min_windows = self._classifier.min_windows
        self.max_delay_s += (min_windows - 1) * card.step_samples / self.sample_rate_hz
        self._decoder = WindowDecoder(self._rules, Timing.of(card), len(self._window), min_windows)
        self._latest = np.zeros(len(card.classes), np.float32)
        self._filled = self._heard = self._week = 0

    def set_day(self, day: date | None) -> None:
        self._week = week_of(day)

    def set_weeks(self, weeks: Sequence[int]) -> None:
        self._weeks = np.array(weeks, np.int64)

    def expected_labels(self) -> tuple[str, ...]:
        columns = np.flatnonzero(self._weeks >> self._week & 1).tolist()
        return tuple(self._rules[column].label for column in columns if column in self._rules)

    @property
    def reached_samples(self) -> dict[str, int]:
        return self._decoder.reached_samples()

    def push(self, samples: Floats) -> list[EventUpdate]:
        samples, updates = check_samples(samples), []
        window, step = self._window, self._card.step_samples
        while count := min(len(samples), len(window) - self._filled):
            window[self._filled : self._filled + count], samples = samples[:count], samples[count:]
            self._filled += count
            self._heard += count
            if self._filled == len(window):
                updates += self._decode(self._scores_of(window))
                self._filled -= step
                self._passed[:] = window[:step]
                window[: self._filled] = window[step:]
        return self._named(updates)

    def finish(self) -> list[EventUpdate]:
        length, updates = len(self._window), []
        is_first = self._heard < length
        unscored = self._filled - (0 if is_first else length - self._card.step_samples)
        if unscored:
            self._window[self._filled :] = 0
            scores = self._scores_of(self._window)
            if not is_first and self._filled < _LEAST_TRUSTED_SHARE * length:
                # The padded window lacks the previous one's calls, and this one lacks padding.
                unpadded = np.concatenate([self._passed, self._window[: self._filled]])[-length:]
                scores = np.minimum(scores, self._scores_of(unpadded))
            updates = self._decode(scores)
        updates += self._decoder.finish(self._heard)
        self._filled = self._heard = 0
        return self._named(updates)

    def _named(self, updates: list[EventUpdate]) -> list[EventUpdate]:
        return [replace(x, scientific_name=self._scientific_names.get(x.label)) for x in updates]

    def _scores_of(self, window: Floats) -> Floats:
        scores = self._network.run(window)
        if self._classifier.activation == "sigmoid":
            scores = 1 / (1 + np.exp(-scores.clip(-60, 60)))
        elif self._classifier.activation == "softmax":
            scores = np.exp(scores - np.logaddexp.reduce(scores))
        return scores

    def _decode(self, scores: Floats) -> list[EventUpdate]:
        is_expected = (self._weeks >> self._week & 1).astype(bool)
        self._latest = np.where(is_expected, np.nan_to_num(scores).clip(0, 1), 0)
        return self._decoder.push(self._latest, self._heard)

    def scores(self) -> dict[str, float]:
        return self._by_label(self._latest)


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
