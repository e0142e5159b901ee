"""Lays the page's settings, and then the operator's settings and model, over the config file."""

from collections.abc import Callable, Iterable, Sequence
from functools import cache, reduce
from pathlib import Path
from typing import TypeVar

from msgspec.structs import asdict, replace

from earmark.config.inputs import model_names, with_rules
from earmark.config.rules import EVERY_CLASS, merged_changes
from earmark.config.schema import Config, NamedInputConfig
from earmark.detectors.class_names import known_names
from earmark.errors import ModelError
from earmark.inference.card import ModelCard
from earmark.inference.store import load_model
from earmark.messages.commands import Settings
from earmark.settings.stored import PageSettings, State

_Section = TypeVar("_Section", Config, NamedInputConfig)


def changed_config(
    config: Config, state: State, targets: Sequence[str], folder: Path, page: PageSettings
) -> Config:
    """Later targets override earlier ones, and all override what the page set.

    Only models, classes, rules, hours and calibrations can differ.
    """
    card_of = cache(lambda name: load_model(name).card)

    def known_to(models: Iterable[str]) -> set[str]:
        return set(known_names(map(card_of, models)))

    def still_known(classes: tuple[str, ...], models: Iterable[str]) -> tuple[str, ...]:
        """The page may have chosen among the classes of a model that was since rolled back."""
        known = classes if state.models else known_to(models)
        return tuple(label for label in classes if label in known)

    layers = [state.layers[target] for target in targets if target in state.layers]
    has_remote_classes = any(layer.classes is not None for layer in layers)

    def as_on_page(own: NamedInputConfig) -> NamedInputConfig:
        chosen = page.inputs.get(own.name or "", Settings())
        if chosen.classes is not None and not (has_remote_classes and own.classes is None):
            own = replace(own, classes=still_known(chosen.classes, own.models or config.models))
        calibration_db = page.calibrations.get(own.name or "", own.calibration_db)
        rules = merged_changes(own.rules, chosen.rules)
        return replace(own, rules=rules, calibration_db=calibration_db)

    if page.classes:
        page = replace(page, classes=still_known(page.classes, model_names(config)))
    if page.has_no_place:
        config = replace(config, hours=replace(config.hours, latitude=None, longitude=None))
    if "" in page.calibrations and not config.inputs:
        config = replace(config, input=replace(config.input, calibration_db=page.calibrations[""]))
    config = _with_layer(config, page)
    config = replace(config, inputs=tuple(map(as_on_page, config.inputs)))
    config = reduce(_with_layer, layers, config)
    if not (state.models or state.layers or page != PageSettings()):
        return config
    if state.models:
        config = _with_model(config, str(folder / state.models[-1].file_name), card_of)

    # A change of model may leave rules behind. Classes stay, so that a model which lacks one fails.
    def without_unknown(section: _Section, models: Iterable[str]) -> _Section:
        known = {EVERY_CLASS, *known_to(models)}
        return replace(section, rules={x: rule for x, rule in section.rules.items() if x in known})

    inputs = tuple(without_unknown(each, each.models or config.models) for each in config.inputs)
    return replace(without_unknown(config, model_names(config)), inputs=inputs)


def _with_layer(config: Config, layer: Settings) -> Config:
    config = with_rules(config, layer.rules)
    if layer.classes is not None:
        config = replace(config, classes=layer.classes)
    if layer.hours:
        given = {name: value for name, value in asdict(layer.hours).items() if value is not None}
        config = replace(config, hours=replace(config.hours, **given))
    return config


def _with_model(config: Config, path: str, card_of: Callable[[str], ModelCard]) -> Config:
    """In place of every model of its name. If there is none, in place of the device's list."""
    namesakes = [x for x in model_names(config) if card_of(x).name == card_of(path).name]

    def swapped(models: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(path if each in namesakes else each for each in models)

    if not namesakes and config.inputs and all(each.models for each in config.inputs):
        cause = f"No input has a model named {card_of(path).name!r}, or takes the device's models"
        raise ModelError(cause, "Give its card the name of the model that it replaces.")
    inputs = tuple(replace(x, models=x.models and swapped(x.models)) for x in config.inputs)
    return replace(config, models=swapped(config.models) if namesakes else (path,), inputs=inputs)
