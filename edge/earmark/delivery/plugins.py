"""Other traffic that shares the events' connection. The delivery worker calls every method."""

from collections.abc import Sequence

from earmark.delivery.queued_event import QueuedEvent
from earmark.mqtt.connection import Connection, Incoming, Subscriptions

# Nothing that a device subscribes to is larger.
DEVICE_SUBSCRIPTIONS = Subscriptions(max_packet_bytes=2**17)


class ConnectionPlugin:
    """Every method is optional."""

    subscriptions: Subscriptions | None = None
    problem: str | None = None

    @property
    def owed(self) -> int:
        """Messages that should go out before the device exits."""
        return 0

    def hear(self, queued: QueuedEvent) -> None:
        """Take a start or an end, as it is queued."""

    def choose(self, sent: Sequence[str]) -> None:
        """Add these labels to `clips.send`. Any thread may call this one."""

    def connected(self, connection: Connection) -> None:
        """What was in flight on the connection before is lost."""

    def receive(self, message: Incoming) -> None:
        """Take a message from the broker, which may be another plug-in's."""

    def work(self, connection: Connection, events_waiting: bool) -> None:
        """Do what is due."""

    def answered(self, message_id: int, refusal: str | None) -> None:
        """Take an acknowledgement, which may be another plug-in's."""
