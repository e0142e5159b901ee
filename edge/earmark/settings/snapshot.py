"""A config with its models loaded. It never changes: new settings give a new one."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

from msgspec import UNSET
from msgspec.structs import replace

from earmark.config.hours import Hours
from earmark.config.inputs import config_of, model_names
from earmark.config.rules import EVERY_CLASS
from earmark.config.schema import (
    AlertsConfig,
    ClipsConfig,
    Config,
    InputConfig,
    LampConfig,
    Pattern,
)
from earmark.config.urgency import is_urgent_by_default
from earmark.delivery.sinks import ModelClasses, Selection
from earmark.detectors.base import BuildOptions, Detector
from earmark.detectors.class_names import known_names, labels_named
from earmark.detectors.kinds import kind_of
from earmark.detectors.lesson import Lesson
from earmark.detectors.loading import load_detectors, load_models
from earmark.errors import EarmarkError, SettingError
from earmark.inference.card import ModelCard, Provenance
from earmark.inference.store import Model
from earmark.support.clock import unix_s
from earmark.support.names import check_known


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
    hours.include(unix_s())  # whatever this raises must not be raised in the audio loop
    options = BuildOptions(config.classes, config.accelerator, lesson=lesson)
    detectors = load_detectors(models, options, config.rules)
    chosen, classes = {detector.name: detector.labels for detector in detectors}, []
    for card in (model.card for model in models):
        used = set(labels := chosen.get(card.name, ()))
        unused = tuple(label for label in card.labels if label not in used)
        classes.append(ModelClasses(config.input.name, card.name, labels, unused))
    slow = frozenset(model.card.name for model in models if kind_of(model.card).is_slow)
    return DetectorSet(detectors, hours, tuple(classes), slow, config, models, lesson)


@dataclass(frozen=True, eq=False)
class LoadedConfig:
    """A config with its models loaded, which shows that it can run."""

    config: Config
    input_configs: tuple[Config, ...]  # each as if it were the only input
    detector_sets: tuple[DetectorSet, ...]
    # The config's, with every name of a class or a model turned into labels.
    alerts: tuple[AlertsConfig, ...]
    clips: ClipsConfig
    lamps: tuple[LampConfig, ...] = ()

    @property
    def classes(self) -> list[ModelClasses]:
        return [each for detectors in self.detector_sets for each in detectors.classes]

    @property
    def selection(self) -> Selection:
        return Selection(self.classes, self.alerts, self.clips.send, self.lamps)

    @property
    def labels(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(label for each in self.classes for label in each.labels))

    def is_urgent(self, label: str, input_: str | None) -> bool:
        """An alert can make a sound urgent. To make a danger less so, it must name its class."""
        own = [each for each in self.alerts if each.urgency and each.covers(label, input_)]
        if any(each.urgency == "urgent" for each in own):
            return True
        return is_urgent_by_default(label) and not any(each.classes for each in own)

    @property
    def urgent_labels(self) -> tuple[str, ...]:
        """List the classes that are listened for, and urgent on some input."""
        heard = ((label, each.input) for each in self.classes for label in each.labels)
        return tuple(dict.fromkeys(x for x, input_ in heard if self.is_urgent(x, input_)))

    @property
    def known_labels(self) -> tuple[str, ...]:
        """All that `classes` may hold."""
        return known_names(card for each in self.detector_sets for card in each.cards)

    @property
    def model_names(self) -> str:
        return ", ".join(
            dict.fromkeys(x.name for each in self.detector_sets for x in each.detectors)
        )


def load_models_of(config: Config, lesson: Lesson | None = None) -> LoadedConfig:
    Hours(config.hours)  # they are the whole device's, so their error must name no input
    used = model_names(config)
    loaded = (_lightened(each, lesson) for each in load_models(used, config))
    models = dict(zip(used, loaded, strict=True))

    def labels_of(names: Iterable[str]) -> tuple[str, ...]:
        return known_names(models[name].card for name in names)

    configs = [
        config_of(config, x, set(labels_of(x.models or config.models))) for x in config.inputs
    ]
    if configs:
        shared = [*config.classes, *(label for label in config.rules if label != EVERY_CLASS)]
        check_known(shared, labels_of(models), "a class of any input's models")
    sets = []
    for own in configs or [config]:
        with naming_input(own.input, config):
            sets.append(build_detector_set([models[name] for name in own.models], own, lesson))
    alerts = tuple(_alert_with_labels(each, sets) for each in config.all_alerts)
    clipped = _labels_in("clips.classes", config.clips.classes, sets)
    sent = _labels_in("clips.send", config.clips.send, sets)
    if clipped and not set(sent) <= set(clipped):
        raise SettingError("clips.send has a class that gets no clips", "Add it to clips.classes.")
    clips = replace(config.clips, classes=clipped, send=sent)
    own_configs = tuple(replace(own, clips=clips) for own in configs or [config])
    lamps = tuple(_with_labels(lamp, sets) for lamp in config.lamps)
    return LoadedConfig(config, own_configs, tuple(sets), alerts, clips, lamps)


def _lightened(model: Model, lesson: Lesson | None) -> Model:
    """A device never shows the thousands of credits, and only a lesson needs the embeddings."""
    typical = model.card.typical_embeddings if lesson else UNSET
    return model.with_card(replace(model.card, provenance=Provenance(), typical_embeddings=typical))


def _alert_with_labels(alert: AlertsConfig, sets: Sequence[DetectorSet]) -> AlertsConfig:
    names = [name for each in sets if (name := each.config.input.name)]
    if alert.inputs and not names:
        raise SettingError("alerts.inputs is set, but the input has no name", "Remove it.")
    check_known(alert.inputs, names, "an input's name, so it cannot be in alerts.inputs")
    own = [x for x in sets if not alert.inputs or x.config.input.name in alert.inputs]
    if alert.urgency and not (alert.url or alert.command):
        # It sends nothing, so it is no reason to refuse a shorter list of classes.
        cards = [card for each in own for card in each.cards]
        check_known(alert.classes, known_names(cards), "a class, so it cannot be in alerts.classes")
        return replace(alert, classes=labels_named(alert.classes, cards))
    setting = f"alerts.classes for {', '.join(alert.inputs)}" if alert.inputs else "alerts.classes"
    return replace(alert, classes=_labels_in(setting, alert.classes, own))


def _with_labels(lamp: LampConfig, sets: Sequence[DetectorSet]) -> LampConfig:
    classes = _labels_in("lamps.classes", lamp.classes, sets)
    patterns: dict[str, Pattern] = {}
    for name, pattern in lamp.patterns.items():
        labels = _labels_in("lamps.patterns", [name], sets)
        if classes and set(classes).isdisjoint(labels):
            cause = f"The lamp on pin {lamp.pin} has a pattern for {name!r}, which never lights it"
            raise SettingError(cause, "Add it to that lamp's classes.")
        for label in labels:
            patterns.setdefault(label, pattern)
    return replace(lamp, classes=classes, patterns=patterns)


def _labels_in(setting: str, names: Sequence[str], sets: Sequence[DetectorSet]) -> tuple[str, ...]:
    """Each name must stand for something that is listened for."""
    cards = {card.name: card for each in sets for card in each.cards}.values()
    heard = dict.fromkeys(x for each in sets for own in each.detectors for x in own.labels)
    unheard = [
        x for x in names if x not in heard and heard.keys().isdisjoint(labels_named([x], cards))
    ]
    check_known(unheard, list(heard), f"listened for, so it cannot be in {setting}")
    return labels_named(names, cards)


@contextmanager
def naming_input(settings: InputConfig, config: Config) -> Iterator[None]:
    """With several inputs, an error says whose it is."""
    try:
        yield
    except EarmarkError as error:
        if not config.inputs:
            raise
        raise type(error)(f"For the input {settings.name!r}: {error.cause}", error.fix) from error
