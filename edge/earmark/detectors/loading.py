"""From models and settings to detectors."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

from earmark.config.rules import EVERY_CLASS
from earmark.config.schema import MAX_MODELS, Config, RuleConfig
from earmark.detectors.base import BuildOptions, Detector
from earmark.detectors.class_names import known_names, labels_named, names_model, with_expected
from earmark.detectors.kinds import kind_of
from earmark.detectors.rules import sets_thresholds, with_changes
from earmark.errors import SettingError
from earmark.inference.store import Model, load_model
from earmark.support.names import check_known

_log = logging.getLogger(__name__)


def load_models(names: Iterable[str], config: Config) -> list[Model]:
    """Each with the config's settings for its kind."""
    models = [kind_of(model.card).configure(model, config) for model in map(load_model, names)]
    if config.classifier.species_list and not any(x.card.scientific_names for x in models):
        fix = "Add `--model birdnet`. For other models, use --classes."
        raise SettingError("There is a species list, but no model names species", fix)
    return models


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
    return detectors


def describe(detectors: Sequence[Detector], asked_for: str) -> str:
    """Which models run where, for the log."""
    text = ", ".join(f"{detector.name} on {detector.accelerator}" for detector in detectors)
    fell_back = asked_for == "auto" and all(each.accelerator == "cpu" for each in detectors)
    return text + (" (auto found no accelerator to use)" if fell_back else "")
