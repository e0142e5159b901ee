"""From models and settings to detectors."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

from earmark.config.rules import EVERY_CLASS, merged_changes
from earmark.config.schema import MAX_MODELS, Config, NamedInputConfig, RuleConfig
from earmark.detectors.base import BuildOptions, Detector
from earmark.detectors.class_names import known_names, labels_named, names_model, with_expected
from earmark.detectors.kinds import kind_of
from earmark.detectors.rules import (
    LevelRule,
    check_calibrated,
    least_levels,
    sets_thresholds,
    with_changes,
)
from earmark.errors import SettingError
from earmark.inference.store import Model, load_model
from earmark.support.names import check_known

_log = logging.getLogger(__name__)


def load_models(names: Iterable[str], config: Config) -> list[Model]:
    """Each with the config's settings for its kind."""
    names = list(names)
    models = [kind_of(model.card).configure(model, config) for model in map(load_model, names)]
    if config.classifier.species_list and not any(x.card.scientific_names for x in models):
        fix = "Add `--model birdnet`. For other models, use --classes."
        raise SettingError("There is a species list, but no model names species", fix)
    _check_calibrations(dict(zip(names, models, strict=True)), config)
    return models


def _check_calibrations(models: Mapping[str, Model], config: Config) -> None:
    """Refuse a least level in dB(A) for a class that an uncalibrated input listens for."""
    for own in config.inputs or [NamedInputConfig(calibration_db=config.input.calibration_db)]:
        rules = merged_changes(config.rules, own.rules)
        if own.calibration_db is not None or not any(map(least_levels, rules.values())):
            continue
        classes = config.classes if own.classes is None else own.classes
        whose = f"the input {own.name!r}" if own.name else "the input"
        for card in (x.card for name, x in models.items() if name in (own.models or config.models)):
            heard = set(labels_named(classes, [card]) if classes else card.labels)
            changed = with_changes(card, rules).classes
            check_calibrated((x for x in changed if x.label in heard), None, whose)


def build_detector(model: Model, options: BuildOptions) -> Detector:
    kind = kind_of(model.card)
    if kind.divides_recordings and not options.whole_files:
        cause = f"{model.card.name} divides whole recordings, so it cannot listen as they come"
        raise SettingError(cause, "Use it with `earmark segment` or `earmark detect`.")
    return kind.build(model, options)


def load_detectors(
    models: Sequence[Model], options: BuildOptions, rules: Mapping[str, RuleConfig] | None = None
) -> list[Detector]:
    """One for each model that has any of the classes. `class_names` says what their names mean."""
    classes = options.classes
    rules, names = rules or {}, [model.card.name for model in models]
    if len(models) > MAX_MODELS:
        raise SettingError(f"{len(models)} models are too many", f"Use at most {MAX_MODELS}.")
    if repeated := [name for name in names if names.count(name) > 1]:
        fix = "Give each once, or change `name` in one's card."
        raise SettingError(f"Two models are named {repeated[0]!r}", fix)
    named = [*classes, *(name for name in rules if name != EVERY_CLASS)]
    known = known_names(model.card for model in models)
    check_known(named, known, f"a class of {' or '.join(names)}")
    general = rules.get(EVERY_CLASS, RuleConfig())
    if sets_thresholds(general) and not any(kind_of(model.card).has_thresholds for model in models):
        cause = f"{names[0]} has no thresholds, since it reports its likeliest class"
        raise SettingError(cause, "Leave the threshold out.")
    detectors = []
    for model in models:
        card = with_changes(model.card, rules)
        is_whole = not classes or any(names_model(name, card) for name in classes)
        singly = labels_named((x for x in classes if not names_model(x, card)), [card])
        if is_whole or singly:
            card = with_expected(card, singly)
            own = replace(options, classes=() if is_whole else frozenset(singly))
            detectors.append(build_detector(model.with_card(card), own))
        else:
            message = (
                "%s has none of the classes, so it is not run. Add %r to them for all its own."
            )
            _log.warning(message, card.name, card.name)
    for detector in detectors:
        _say_what_no_level_binds(detector, rules)
    return detectors


def _say_what_no_level_binds(detector: Detector, rules: Mapping[str, RuleConfig]) -> None:
    if any(least_levels(rules[name]) for name in (EVERY_CLASS, detector.name) if name in rules):
        for rule in detector.rules:
            if rule.always_reported and not isinstance(rule, LevelRule):
                message = "%s is reported at any level, unless its own rule sets a least one."
                _log.info(message, rule.label)


def describe(detectors: Sequence[Detector], asked_for: str) -> str:
    """Which models run where, for the log."""
    text = ", ".join(f"{detector.name} on {detector.accelerator}" for detector in detectors)
    fell_back = asked_for == "auto" and all(each.accelerator == "cpu" for each in detectors)
    return text + (" (auto found no accelerator to use)" if fell_back else "")
