"""The device's one connection to the broker, which several sinks share."""

import math
from collections.abc import Callable

from earmark.delivery.home_assistant import HomeAssistant
from earmark.delivery.retained import RetainedTopics
from earmark.delivery.sinks import Backlog, HeardUntil, Selection, Sink
from earmark.detection import Detection
from earmark.errors import DeliveryError
from earmark.messages.common import topic
from earmark.messages.health import HealthMessage
from earmark.mqtt.broker import Broker
from earmark.mqtt.connection import Connection, Incoming, Subscriptions
from earmark.mqtt.reconnector import Reconnector

# Nothing that a device subscribes to is larger.
_MAX_PACKET_BYTES = 2**17


def _take_inbox(connection: Connection) -> list[Incoming]:
    messages = [connection.inbox.popleft() for _ in range(len(connection.inbox))]
    for message in messages:
        connection.acknowledge(message)
    return messages


class Link(Sink):
    """Keeps the connection open, and the retained topics up to date.

    It goes first in each round, and leaves what the broker has sent for the later sinks to read.
    Each connection subscribes to `topics` before the device says that it is online.
    """

    def __init__(
        self,
        broker: Broker,
        device: str,
        home_assistant: HomeAssistant,
        wake: Callable[[], None],
        topics: tuple[str, ...] = (),
    ) -> None:
        self.broker, self.device, self.wake = broker, device, wake
        self._retained = RetainedTopics(broker, device, home_assistant)
        subscriptions = Subscriptions(topics, max_packet_bytes=_MAX_PACKET_BYTES)
        self._reconnector = Reconnector(
            broker, f"earmark-{device}", topic(device, "status"), wake, subscriptions
        )
        self.connection: Connection | None = None
        # The news of this round. The answers come first, as they may be the last connection's.
        self.answers: list[tuple[int, str | None]] = []  # each message's id, and any refusal
        self.has_changed = False  # so whatever was in flight is lost
        self.messages: list[Incoming] = []

    @property
    def error(self) -> DeliveryError | None:
        """Say why there is no connection."""
        return self._reconnector.error

    def put(self, event: Detection) -> None:
        self._retained.hear(event)

    def select(self, selection: Selection) -> None:
        self._retained.relabel(selection.listened_for)

    def report(self, health: HealthMessage) -> None:
        self._retained.report(health)
        self._note_due()

    def work(self, heard_until: HeardUntil) -> None:
        self._take_answers()
        connection = self._reconnector.connection
        self.has_changed, self.connection = connection is not self.connection, connection
        self._retained.work(connection)
        self.messages = _take_inbox(connection) if connection else []
        self.backlog = Backlog(problems=self._retained.problems, is_offline=not connection)
        self._note_due()

    def _note_due(self) -> None:
        self.due_at_s = self._retained.due_at_s(self.connection) if self.connection else math.inf

    def _take_answers(self) -> None:
        self.answers = []
        while self.connection and self.connection.acknowledgements:
            self.answers.append(self.connection.acknowledgements.popleft())

    def close(self) -> None:
        has_said_offline = self._retained.close()
        self._take_answers()
        self._reconnector.close(cleanly=has_said_offline)
