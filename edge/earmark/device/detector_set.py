"""What one input listens with, and when."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, field

from earmark.config.hours import Hours
from earmark.config.schema import Config
from earmark.delivery.sinks import ModelClasses
from earmark.detectors.base import BuildOptions, Detector
from earmark.detectors.kinds import kind_of
from earmark.detectors.lesson import Lesson
from earmark.detectors.loading import load_detectors
from earmark.inference.card import ModelCard
from earmark.inference.store import Model


@dataclass(frozen=True, eq=False)
class DetectorSet:
    """One input's live detectors, and their hours. A change of settings replaces the whole set."""

    detectors: list[Detector]
    hours: Hours
    classes: tuple[ModelClasses, ...] = ()  # also of models that are asked for nothing
    slow_models: frozenset[str] = frozenset()
    config: Config = field(default_factory=Config)
    models: Sequence[Model] = ()
    lesson: Lesson | None = None

    @property
    def cards(self) -> tuple[ModelCard, ...]:
        return tuple(model.card for model in self.models)

    def rebuild(self) -> "DetectorSet":
        """Fresh detectors of the same models, for after a failure."""
        return build_detector_set(self.models, self.config, self.lesson)


def build_detector_set(
    models: Sequence[Model], config: Config, lesson: Lesson | None = None
) -> DetectorSet:
    hours = Hours(config.hours)
    hours.include(time.time())  # whatever this raises must not be raised in the audio loop
    options = BuildOptions(config.classes, config.accelerator, lesson=lesson)
    detectors = load_detectors(models, options, config.rules)
    chosen, classes = {detector.name: detector.labels for detector in detectors}, []
    for card in (model.card for model in models):
        used = set(labels := chosen.get(card.name, ()))
        unused = tuple(label for label in card.labels if label not in used)
        classes.append(ModelClasses(config.input.name, card.name, labels, unused))
    slow = frozenset(model.card.name for model in models if kind_of(model.card).is_slow)
    return DetectorSet(detectors, hours, tuple(classes), slow, config, models, lesson)
