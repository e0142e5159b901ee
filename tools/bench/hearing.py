"""Keeps a model's raw outputs for many clips, so that any rules can be tried on them."""

from collections.abc import Iterable, Sequence

import numpy as np

from earmark.config.rules import Changes
from earmark.detectors.rules import with_changes
from earmark.detectors.yoho import YohoDetector
from earmark.events import Event
from earmark.inference.batching import batched
from earmark.inference.card import ClassRule
from earmark.inference.network import InterpretedNetwork
from earmark.inference.revising import revised
from earmark.inference.store import Model
from earmark.support.arrays import Floats


class Hearing:
    """Both halves are the device's own: the int8 network, then the post-processor."""

    def __init__(self, model: Model, recordings: Iterable[Floats]) -> None:
        narrow = InterpretedNetwork(model)
        wide, first = batched(model, narrow) or (model, narrow)
        network = revised(wide, first)
        self._card, self._levels = model.card, network.ports.output_quantization
        scorer = YohoDetector.new_scorer(wide.card, network)
        self._heard = [
            (len(samples), np.concatenate([scorer.push(samples), scorer.finish()]))
            for samples in recordings
        ]

    def events(self, changes: Changes | None = None) -> list[list[Event]]:
        """By the card's rules, after a config's changes."""
        return self.events_by(with_changes(self._card, changes or {}).classes)

    def events_by(self, rules: Sequence[ClassRule]) -> list[list[Event]]:
        columns = {self._card.labels.index(rule.label): rule for rule in rules}
        lowest = {c: self._levels.lowest_level_reaching(r.threshold) for c, r in columns.items()}
        found = []
        for length_samples, scores in self._heard:
            peaks = scores[..., 0].max(axis=(0, 1))
            possible = {c: rule for c, rule in columns.items() if peaks[c] >= lowest[c]}
            updates = []
            if possible:
                decoder = YohoDetector.new_decoder(self._card, possible, self._levels)
                updates = decoder.finish(length_samples, scores)
            ends = (update.to_event(self._card.front_end.sample_rate_hz) for update in updates)
            found.append([event for event in ends if event])
        return found
