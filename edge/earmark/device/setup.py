"""Checks what stays as it is while a device runs, before anything is opened or written."""

from dataclasses import dataclass
from pathlib import Path

from earmark.config.schema import Config
from earmark.config.web_address import page_token
from earmark.errors import SettingError
from earmark.messages.verifier import Verifier
from earmark.mqtt.broker import Broker, resolve_broker
from earmark.settings.snapshot import naming_input
from earmark.sources.input import Input
from earmark.support.identity import check_device_id, default_device_id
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
    targets: tuple[str, ...] = ()  # whose remote changes it takes, the weakest first


def identify(config: Config) -> tuple[str, Path]:
    """The device's id and its state folder."""
    device = default_device_id() if config.device_id is None else check_device_id(config.device_id)
    return device, Path(config.state_dir) if config.state_dir else default_state_dir(device)


def device_setup(config: Config) -> DeviceSetup:
    device, state_dir = identify(config)
    broker = None if config.broker.url is None else resolve_broker(config.broker)
    check_alerts(config)
    inputs = []
    for settings in config.inputs or [config.input]:
        with naming_input(settings, config):
            inputs.append(Input(settings))
    token = None if config.web.port is None else page_token(config.web.host)
    verifier, groups = remote_verifier(config), (f"group/{name}" for name in config.remote.groups)
    targets = (*groups, f"device/{device}") if broker and verifier else ()
    return DeviceSetup(device, state_dir, broker, verifier, tuple(inputs), token, targets)


def check_alerts(config: Config) -> None:
    """Only the kinds of alert that the config has are imported."""
    for number, alert in enumerate(config.all_alerts):
        try:
            if alert.hours:
                from earmark.delivery.alert_choice import AlertChoice

                AlertChoice(alert, number, config.hours)
            if alert.command:
                from earmark.delivery.alerts import check_command

                check_command(alert)
            if alert.url:
                from earmark.delivery.notices import target_of

                target_of(alert)
        except SettingError as error:
            whose = f"In alert {number + 1}: " if len(config.all_alerts) > 1 else ""
            raise SettingError(whose + error.cause, error.fix) from None


def remote_verifier(config: Config) -> Verifier | None:
    for group in config.remote.groups:
        check_device_id(group, "a group's name")
    if config.remote.groups and not config.remote.public_key:
        raise SettingError("remote.groups is set, but there is no key", "Set remote.public_key.")
    return Verifier(config.remote.public_key) if config.remote.public_key else None
