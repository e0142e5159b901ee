"""Writes `[classifier]`'s settings into a card, which then holds all that its detector needs."""

import logging
from functools import cache, partial
from pathlib import Path

from msgspec.structs import replace

from earmark.config.schema import Config
from earmark.detectors.class_names import labels_named, names_model, with_expected
from earmark.detectors.windowed.species import has_range, weeks_by_list, weeks_by_range
from earmark.inference import birdnet_files
from earmark.inference.card import EVERY_WEEK, Classifier
from earmark.inference.classifier_card import step_samples
from earmark.inference.store import Model

_log = logging.getLogger(__name__)


@cache
def _say_once(text: str) -> None:
    _log.warning("%s", text)


def with_settings(model: Model, config: Config) -> Model:
    card, settings = model.card, config.classifier
    classifier, layout = card.classifier or Classifier(), card.layout
    if classifier.licence_notice:
        _say_once(classifier.licence_notice)
    if settings.overlap is not None:
        layout = replace(layout, step_frames=step_samples(layout.window_frames, settings.overlap))
    if classifier.scientific_names:
        classifier = replace(classifier, weeks=_weeks(model, classifier, config))
    classifier = replace(classifier, min_windows=settings.min_windows or classifier.min_windows)
    card = replace(card, layout=layout, classifier=classifier)
    names = tuple(name for alert in config.all_alerts for name in alert.classes)
    names += (*config.clips.classes, *config.clips.send)
    names += tuple(name for lamp in config.lamps for name in (*lamp.classes, *lamp.patterns))
    named = labels_named((name for name in names if not names_model(name, card)), [card])
    return model.with_card(with_expected(card, named))


def _weeks(model: Model, classifier: Classifier, config: Config) -> tuple[int, ...]:
    by_place = partial(_weeks_by_place, model, classifier, config)
    if path := config.classifier.species_list:
        return weeks_by_list(Path(path), model.card.labels, classifier.scientific_names, by_place)
    return by_place()


def _weeks_by_place(model: Model, classifier: Classifier, config: Config) -> tuple[int, ...]:
    settings, labels = config.classifier, model.card.labels
    latitude, longitude = config.hours.latitude, config.hours.longitude
    # A custom classifier either has BirdNET's classes before its own, or none of them.
    further = len(labels) - birdnet_files.CLASSES
    if further < 0 or not settings.range_threshold:
        return ()
    if model.card.layout.window_frames != birdnet_files.WINDOW_SAMPLES:
        if latitude is not None:
            cause = (
                f"Species are not filtered by place, since {model.card.name} has no range model."
            )
            _say_once(f"{cause} Give a species list to limit them.")
        return ()
    if latitude is None or longitude is None:
        _say_once("No latitude and longitude are set, so any of the world's species may be named.")
        return ()
    if not (range_model := birdnet_files.find_file(birdnet_files.RANGE_MODEL, model.path)):
        cause = "Species are not filtered by place, since BirdNET's MData model is not beside it."
        _say_once(f"{cause} {birdnet_files.INSTALL}")
        return ()
    weeks = weeks_by_range(range_model, latitude, longitude, settings.range_threshold)
    known = zip(weeks, map(has_range, classifier.scientific_names), strict=False)
    return (*(own if is_known else EVERY_WEEK for own, is_known in known), *[EVERY_WEEK] * further)
