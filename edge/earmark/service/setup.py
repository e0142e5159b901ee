"""Checks a config and loads its models, before anything is opened or written."""

from dataclasses import dataclass
from pathlib import Path

from earmark.config.schema import Config
from earmark.delivery.alerts import check_command
from earmark.delivery.broker import Broker, resolve_broker
from earmark.errors import SettingError
from earmark.inference.store import load_model
from earmark.listening.detector_set import DetectorSet, build_detector_set
from earmark.remote.verifier import Verifier
from earmark.support.identity import check_device_id, default_device_id
from earmark.support.names import check_known
from earmark.support.state_dir import default_state_dir


@dataclass(frozen=True)
class DeviceSettings:
    """The checked settings that stay as they are for as long as the device runs."""

    device: str
    state_dir: Path
    broker: Broker | None
    verifier: Verifier | None  # of remote changes


@dataclass(frozen=True, eq=False)
class LoadedConfig:
    """A config with its models loaded, which shows that it can run."""

    config: Config
    detector_set: DetectorSet

    @property
    def labels(self) -> tuple[str, ...]:
        return self.detector_set.labels

    @property
    def known_labels(self) -> tuple[str, ...]:
        return (*self.labels, *self.detector_set.unused_labels)

    @property
    def model_names(self) -> str:
        return ", ".join(detector.name for detector in self.detector_set.detectors)


def identify(config: Config) -> tuple[str, Path]:
    """The device's id and its state folder."""
    device = default_device_id() if config.device_id is None else check_device_id(config.device_id)
    return device, Path(config.state_dir) if config.state_dir else default_state_dir(device)


def device_settings(config: Config) -> DeviceSettings:
    device, state_dir = identify(config)
    broker = None if config.broker.url is None else resolve_broker(config.broker)
    check_command(config.alerts)
    return DeviceSettings(device, state_dir, broker, remote_verifier(config))


def remote_verifier(config: Config) -> Verifier | None:
    for group in config.remote.groups:
        check_device_id(group, "a group's name")
    if config.remote.groups and not config.remote.public_key:
        raise SettingError("remote.groups is set, but there is no key", "Set remote.public_key.")
    return Verifier(config.remote.public_key) if config.remote.public_key else None


def load_models_of(config: Config) -> LoadedConfig:
    models = [load_model(name) for name in config.models]
    loaded = LoadedConfig(config, build_detector_set(models, config))
    for setting, classes in {
        "alerts.classes": config.alerts.classes,
        "clips.classes": config.clips.classes,
        "clips.send": config.clips.send,
    }.items():
        check_known(classes, loaded.labels, f"listened for, so it cannot be in {setting}")
    return loaded
