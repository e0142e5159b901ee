"""What the pipeline asks of a detector, and what a kind of detector says of itself."""

from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass
from datetime import date
from typing import Protocol, runtime_checkable

import numpy as np

from earmark.config.schema import Config
from earmark.detectors.lesson import Lesson
from earmark.errors import AudioError
from earmark.events import EventUpdate
from earmark.inference.card import ClassRule, ModelCard
from earmark.inference.store import Model
from earmark.support.arrays import Floats

_LATENESS_MARGIN_S = 3.0  # for a resampler, a lesson, and the second that a least level is held to


class Detector(Protocol):
    """Turns one stream of samples into the starts and ends of sounds. It belongs to one thread."""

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


def reached_samples(detector: Detector) -> dict[str, int]:
    """Say how far its open events are known to have gone on. Any detector may offer this."""
    return getattr(detector, "reached_samples", {})


def lateness_s(detectors: Iterable[Detector]) -> float:
    """Say how long after it happened the edge of a sound is reported, at the most.

    Only an onset can be later still, if a sound's score stays just under its threshold for long.
    """
    waits_s = (
        detector.max_delay_s + rule.min_duration_s + rule.min_gap_s
        for detector in detectors
        for rule in detector.rules
    )
    return max(waits_s, default=0.0) + _LATENESS_MARGIN_S


@runtime_checkable
class Seasonal(Protocol):
    """A detector whose classes depend on the time of year."""

    def set_day(self, day: date | None) -> None:
        """Of the audio that follows. None if it is not known."""


def set_day(detectors: Iterable[Detector], day: date | None) -> None:
    for detector in detectors:
        if isinstance(detector, Seasonal):
            detector.set_day(day)


@runtime_checkable
class Regional(Protocol):
    """A detector whose classes depend on the place."""

    def set_weeks(self, weeks: Sequence[int]) -> None:
        """Takes the place of its card's weeks, for the classes that the card expects at all."""

    def expected_labels(self) -> tuple[str, ...]:
        """Returns those of its labels that it can report at this place and on this day."""


@dataclass(frozen=True)
class BuildOptions:
    """How a detector is to run."""

    classes: Collection[str] = ()  # none means all
    accelerator: str = "auto"
    whole_files: bool = False  # so it may wait for later audio, as long as that helps it
    sensitivity: float | None = None  # of a detector that divides a recording
    lesson: Lesson | None = None  # for a model that shows its embedding
    cores: int = 1  # that a whole file may keep busy


@dataclass(frozen=True)
class Kind:
    """All that the rest of Earmark knows of one kind of detector. Its module calls it `KIND`."""

    build: Callable[[Model, BuildOptions], Detector]
    has_thresholds: bool = True  # else it reports its likeliest class
    is_int8: bool = True
    divides_recordings: bool = False  # so it cannot listen as the audio comes
    is_slow: bool = False  # so it gets a thread of its own when it listens
    holds_at_threshold: bool = False  # its hold threshold moves with its threshold, unless set
    # Writes settings into the card. It runs once, before the model is sent to any worker.
    configure: Callable[[Model, Config], Model] = lambda model, _: model


class CardDetector:
    """The part of a `Detector` that its model's card gives. `columns` limit the classes further."""

    def __init__(
        self,
        card: ModelCard,
        classes: Collection[str],
        accelerator: str,
        columns: Collection[int] | None = None,
    ) -> None:
        self._card = card
        self._rules = {
            column: rule
            for column, rule in enumerate(card.classes)
            if (not classes or rule.label in classes) and (columns is None or column in columns)
        }
        self.name = card.name
        self.rules = tuple(self._rules.values())
        self.labels = tuple(rule.label for rule in self.rules)
        self.sample_rate_hz = card.front_end.sample_rate_hz
        self.accelerator = accelerator
        self.max_delay_s = card.max_delay_s

    def _by_label(self, scores: np.ndarray) -> dict[str, float]:
        return {rule.label: float(scores[column]) for column, rule in self._rules.items()}


def check_samples(samples: Floats) -> Floats:
    samples = np.asarray(samples)
    if samples.ndim != 1 or samples.dtype.kind != "f" or not np.isfinite(samples).all():
        raise AudioError(
            "A detector takes a flat array of finite floats",
            "Mix the channels to mono, and divide integer samples by their full scale.",
        )
    return samples
