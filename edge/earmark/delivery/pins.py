"""The GPIO pins of the lamps, through gpiozero."""

import atexit
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from earmark.config.schema import LampConfig
from earmark.errors import DeliveryError
from earmark.support.extras import needs_extra

_FIX = (
    "It needs a Raspberry Pi with the package lgpio, the group gpio, a working folder that it can "
    "write to, and pins that no other program holds."
)


@contextmanager
def _gpio_faults(what: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # each pin library has errors of its own
        raise DeliveryError(f"Cannot use {what}: {error}", _FIX) from error


def pin_factory() -> Any:
    """Open the GPIO chip, but none of its pins."""
    with needs_extra("lamp", "A lamp"):
        from gpiozero import BadPinFactory, Device
    # gpiozero tries each pin library in turn, and says why one failed only in a warning.
    with _gpio_faults("the GPIO pins"), warnings.catch_warnings(record=True) as reasons:
        warnings.simplefilter("always")
        try:
            Device.ensure_pin_factory()
        except BadPinFactory as error:
            reason = str(reasons[0].message if reasons else error)
            raise BadPinFactory(reason.removeprefix("Falling back from ")) from error
    _keep_levels_at_exit(Device)
    return Device.pin_factory


@cache
def _keep_levels_at_exit(device_class: type) -> None:
    """gpiozero would close its factory and leave the pins floating, which can light a lamp."""
    atexit.register(setattr, device_class, "pin_factory", None)


class LampPin:
    """One lamp's output, which starts dark."""

    def __init__(self, factory: Any, lamp: LampConfig) -> None:
        self._name, self._dark_level = f"the lamp on GPIO {lamp.pin}", lamp.active_low
        with _gpio_faults(self._name):
            self._pin = factory.pin(lamp.pin)
            self._pin.output_with_state(self._dark_level)
        self._is_lit = False

    def set(self, is_lit: bool) -> None:
        if is_lit != self._is_lit:
            with _gpio_faults(self._name):
                self._pin.state = is_lit != self._dark_level
            self._is_lit = is_lit
