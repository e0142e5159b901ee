"""The device's health, from that of its input and its delivery."""

import time
from collections.abc import Callable

from msgspec.structs import asdict

from earmark.delivery.worker import DeliveryStatus
from earmark.listening.input_health import InputHealth
from earmark.messages.common import timestamp
from earmark.messages.health import HealthMessage
from earmark.messages.settings import EffectiveSettings
from earmark.support.clock import read_clock
from earmark.support.names import printable
from earmark.version import VERSION


class HealthMonitor:
    """Puts the `health` message together, on whichever thread asks."""

    def __init__(
        self, device: str, input_: InputHealth, settings: Callable[[], EffectiveSettings]
    ) -> None:
        self._device, self._input, self._settings = device, input_, settings
        self._has_stopped = False

    def note_stop(self) -> None:
        self._has_stopped = True

    def health(self, delivery: DeliveryStatus) -> HealthMessage:
        fields = asdict(self._input.report(self._has_stopped))
        fields["problems"] += map(printable, delivery.problems)
        fields["healthy"] &= not fields["problems"]
        return HealthMessage(
            device=self._device,
            time=timestamp(time.time()),
            clock_synced=read_clock().synced,
            version=VERSION,
            outbox_depth=delivery.depth,
            outbox_lost=delivery.events_lost,
            clips_lost=delivery.clips_lost,
            clips_expired=delivery.clips_expired,
            settings=self._settings(),
            **fields,
        )
