"""Checks a config and loads its models, before anything is opened or written."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from msgspec.structs import replace

from earmark.config.inputs import config_of, model_names
from earmark.config.rules import EVERY_CLASS
from earmark.config.schema import AlertsConfig, ClipsConfig, Config, InputConfig
from earmark.config.web_address import page_token
from earmark.delivery.alerts import check_alerts
from earmark.delivery.sinks import ModelClasses
from earmark.detectors.class_names import known_names, labels_named
from earmark.detectors.lesson import Lesson
from earmark.detectors.loading import load_models
from earmark.device.detector_set import DetectorSet, build_detector_set
from earmark.errors import EarmarkError, SettingError
from earmark.messages.verifier import Verifier
from earmark.mqtt.broker import Broker, resolve_broker
from earmark.sources.input import Input
from earmark.support.identity import check_device_id, default_device_id
from earmark.support.names import check_known
from earmark.support.state_dir import default_state_dir


@dataclass(frozen=True)
class DeviceSetup:
    """The checked settings that stay as they are for as long as the device runs."""

    device: str
    state_dir: Path
    broker: Broker | None
    verifier: Verifier | None  # of remote changes
    inputs: tuple[Input, ...]
    page_token: str | None = None


@dataclass(frozen=True, eq=False)
class LoadedConfig:
    """A config with its models loaded, which shows that it can run."""

    config: Config
    input_configs: tuple[Config, ...]  # each as if it were the only input
    detector_sets: tuple[DetectorSet, ...]
    # The config's, with every name of a class or a model turned into labels.
    alerts: AlertsConfig
    clips: ClipsConfig

    @property
    def classes(self) -> list[ModelClasses]:
        return [each for detectors in self.detector_sets for each in detectors.classes]

    @property
    def labels(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(label for each in self.classes for label in each.labels))

    @property
    def known_labels(self) -> tuple[str, ...]:
        """All that `classes` may hold."""
        return known_names(card for each in self.detector_sets for card in each.cards)

    @property
    def model_names(self) -> str:
        return ", ".join(
            dict.fromkeys(x.name for each in self.detector_sets for x in each.detectors)
        )


def identify(config: Config) -> tuple[str, Path]:
    """The device's id and its state folder."""
    device = default_device_id() if config.device_id is None else check_device_id(config.device_id)
    return device, Path(config.state_dir) if config.state_dir else default_state_dir(device)


def device_setup(config: Config) -> DeviceSetup:
    device, state_dir = identify(config)
    broker = None if config.broker.url is None else resolve_broker(config.broker)
    check_alerts(config.alerts)
    inputs = []
    for settings in config.inputs or [config.input]:
        with _naming(settings, config):
            inputs.append(Input(settings))
    token = None if config.web.port is None else page_token(config.web.host)
    return DeviceSetup(device, state_dir, broker, remote_verifier(config), tuple(inputs), token)


def remote_verifier(config: Config) -> Verifier | None:
    for group in config.remote.groups:
        check_device_id(group, "a group's name")
    if config.remote.groups and not config.remote.public_key:
        raise SettingError("remote.groups is set, but there is no key", "Set remote.public_key.")
    return Verifier(config.remote.public_key) if config.remote.public_key else None


def load_models_of(config: Config, lesson: Lesson | None = None) -> LoadedConfig:
    used = model_names(config)
    models = dict(zip(used, load_models(used, config), strict=True))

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
        with _naming(own.input, config):
            sets.append(build_detector_set([models[name] for name in own.models], own, lesson))
    alerted = _labels_in("alerts.classes", config.alerts.classes, sets)
    clipped = _labels_in("clips.classes", config.clips.classes, sets)
    sent = _labels_in("clips.send", config.clips.send, sets)
    if clipped and not set(sent) <= set(clipped):
        raise SettingError("clips.send has a class that gets no clips", "Add it to clips.classes.")
    clips = replace(config.clips, classes=clipped, send=sent)
    own_configs = tuple(replace(own, clips=clips) for own in configs or [config])
    return LoadedConfig(
        config, own_configs, tuple(sets), replace(config.alerts, classes=alerted), clips
    )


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
def _naming(settings: InputConfig, config: Config) -> Iterator[None]:
    """With several inputs, an error says whose it is."""
    try:
        yield
    except EarmarkError as error:
        if not config.inputs:
            raise
        raise type(error)(f"For the input {settings.name!r}: {error.cause}", error.fix) from error
