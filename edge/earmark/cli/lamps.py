"""`earmark lamps`."""

from collections.abc import Sequence

import click

from earmark.config.loading import load_config
from earmark.config.schema import LampConfig
from earmark.delivery.pins import LampPin, pin_factory
from earmark.errors import DeliveryError, SettingError
from earmark.support.stop import Stop

_config_option = click.option(
    "--config", metavar="FILE", required=True, help="The settings that have the [[lamps]]."
)


@click.group()
def lamps() -> None:
    """Test the lamps and buzzers, or switch them off."""


@lamps.command()
@_config_option
def off(config: str) -> None:
    """Switch every lamp off. A pin keeps its level when `run` is killed."""
    _open_dark(load_config(config).lamps)


@lamps.command()
@_config_option
@click.option(
    "--seconds", type=click.IntRange(1, 600), default=2, show_default=True, help="For each lamp."
)
def test(config: str, seconds: int) -> None:
    """Light each lamp in turn, and say which it should be. Stop the service first."""
    if not (configured := load_config(config).lamps):
        raise SettingError(f"{config} has no lamps", "Add a section [[lamps]] with a pin.")
    stop = Stop()
    with stop.on_signals():
        for lamp, pin in zip(configured, _open_dark(configured), strict=True):
            if stop.requested:
                break
            sounds = ", ".join(lamp.classes) or "every class"
            side = f"the {lamp.side}" if lamp.side else "any side"
            click.echo(f"GPIO {lamp.pin} is on. It shows {sounds} from {side}.")
            try:
                pin.set(True)
                stop.sleep(seconds)
            finally:
                pin.set(False)


def _open_dark(configured: Sequence[LampConfig]) -> list[LampPin]:
    """One pin that fails must not leave the others lit."""
    pins, faults = [], []
    for lamp in configured:
        try:
            pins.append(LampPin(pin_factory(), lamp))
        except DeliveryError as error:
            faults.append(error)
    if faults:
        raise faults[0]
    return pins
