"""What one input listens with, and when."""

import time
from collections.abc import Sequence
from dataclasses import dataclass

from earmark.config.schema import Config
from earmark.detectors.base import BuildOptions, Detector
from earmark.detectors.loading import load_detectors
from earmark.inference.store import Model
from earmark.listening.hours import Hours


@dataclass(frozen=True, eq=False)
class DetectorSet:
    """One input's live detectors, and their hours. A change of settings replaces the whole set."""

    detectors: list[Detector]
    hours: Hours
    unused_labels: tuple[str, ...] = ()  # which its models know, but are not asked for

    @property
    def labels(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(label for each in self.detectors for label in each.labels))


def build_detector_set(models: Sequence[Model], config: Config) -> DetectorSet:
    hours = Hours(config.hours)
    hours.include(time.time())  # whatever this raises must not be raised in the audio loop
    options = BuildOptions(config.classes, config.accelerator)
    detectors = load_detectors(models, options, config.rules)
    used = {label for detector in detectors for label in detector.labels}
    unused = tuple(label for model in models for label in model.card.labels if label not in used)
    return DetectorSet(detectors, hours, unused)
