"""What `earmark check` tries of the GPS receiver and the lamps, where the config has them."""

from collections.abc import Callable, Iterator
from contextlib import closing
from functools import partial

from earmark.config.schema import Config
from earmark.delivery.pins import pin_factory
from earmark.delivery.position import Position
from earmark.support.clock import read_clock, uptime_s


def check_position(gpsd: str) -> str:
    """A receiver without a fix passes, since a vehicle is usually fitted indoors."""
    was_synced = read_clock().synced
    with closing(Position(gpsd)) as position:
        position.wait_for_first_fix()
        if not position.is_answering:
            raise position.silence()
        if not (place := position.place_at(uptime_s())):
            return "the receiver answers, but has no fix. Try it under the open sky"
    clock = "; it gives the time too" if read_clock().synced and not was_synced else ""
    return f"latitude {place.latitude}, longitude {place.longitude}{clock}"


def check_lamps(config: Config) -> str:
    """It claims no pin, so that a running device is not disturbed."""
    pin_factory()
    pins = ", ".join(str(lamp.pin) for lamp in config.lamps)
    return f"the GPIO chip opens. `earmark lamps test` lights the pins: {pins}"


def vehicle_checks_of(config: Config) -> Iterator[tuple[str, Callable[[], str]]]:
    if config.position.gpsd:
        yield "position", partial(check_position, config.position.gpsd)
    if config.lamps:
        yield "lamps", partial(check_lamps, config)
