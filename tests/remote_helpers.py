"""What the tests of remote change share."""

from earmark.config.schema import Config
from earmark.settings.owner import SettingsOwner
from earmark.settings.snapshot import load_models_of
from helpers import earmark
from rig.device import Device
from rig.forgery import DEVICE


def operate(managed, *arguments, url=None):
    key = managed.folder / "operator.key"
    return earmark("fleet", *arguments, "--broker", url or managed.broker.url, "--key", key)


def deaf_device(managed, url=None, name=DEVICE, config="device.toml"):
    """It has no input, so it costs little and takes a change at once."""
    return Device(
        *("--config", managed.folder / config, "--broker", url or managed.broker.url),
        *("--device-id", name, "--state-dir", managed.folder / name, "--input=mic:no such card"),
    )


def started_settings(folder, **settings):
    """The settings of a device that has just started. Left alone, it ends as a killed one does."""
    file = load_models_of(Config(**settings))
    groups = [f"group/{name}" for name in file.config.remote.groups]
    return SettingsOwner(file, load_models_of, folder, [*groups, f"device/{DEVICE}"])
