"""What the pipeline asks of a detector."""

from collections.abc import Collection
from typing import Protocol

import numpy as np

from earmark.errors import AudioError
from earmark.events import EventUpdate
from earmark.inference.card import ClassRule, ModelCard
from earmark.support.arrays import Floats


class Detector(Protocol):
    name: str
    labels: tuple[str, ...]
    sample_rate_hz: int
    accelerator: str  # the one really in use
    max_delay_s: float  # how far the final word on a moment can trail the audio
    rules: tuple[ClassRule, ...]  # of `labels`, with the config's changes

    def push(self, samples: Floats) -> list[EventUpdate]:
        """Take any number of mono samples, full scale 1. How they are cut up changes nothing."""

    def finish(self) -> list[EventUpdate]:
        """End every open event. The next sample pushed is sample 0 of a new stream."""

    def scores(self) -> dict[str, float]:
        """Each label's latest score, from 0 to 1."""


def chosen_rules(card: ModelCard, classes: Collection[str]) -> dict[int, ClassRule]:
    """By output column. No classes means all."""
    return {i: rule for i, rule in enumerate(card.classes) if not classes or rule.label in classes}


def check_samples(samples: Floats) -> Floats:
    samples = np.asarray(samples)
    if samples.ndim != 1 or samples.dtype.kind != "f" or not np.isfinite(samples).all():
        raise AudioError(
            "A detector takes a flat array of finite floats",
            "Mix the channels to mono, and divide integer samples by their full scale.",
        )
    return samples
