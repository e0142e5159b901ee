"""Stores what the broker delivers, and acknowledges only what is stored."""

import logging
from collections.abc import Sequence

import msgspec

from earmark.messages.common import SCHEMA, topic
from earmark.messages.receipts import COLLECTOR_TOPIC, RECEIPT_LEAF, REQUEST_LEAF, Receipt
from earmark.mqtt.connection import Connection, Incoming, Subscriptions
from earmark.support.backoff import Backoff
from earmark.support.clock import uptime_s
from earmark.support.stop import Stop
from earmark_host.fleet.database import Database, DatabaseError, RefusedValueError
from earmark_host.fleet.ingest import MAX_MESSAGE_BYTES, Batch, describe_fault
from earmark_host.fleet.retention import Retention

_log = logging.getLogger(__name__)

_WINDOW_MESSAGES = 2_000
_GATHER_S = 0.05  # a commit costs the same for one message as for a hundred
_COMPLAIN_EVERY_S = 10.0
_DIVIDED_LEAVES = ("event", "result", REQUEST_LEAF)


def fleet_subscriptions() -> Subscriptions:
    divided = (topic("+", leaf) for leaf in _DIVIDED_LEAVES)
    retained = (topic("+", leaf) for leaf in ("status", "health", "change/+"))
    return Subscriptions(
        (*divided, *retained),
        lasting=True,
        window=_WINDOW_MESSAGES,
        max_packet_bytes=MAX_MESSAGE_BYTES + 1,
    )


def device_key(message: Incoming) -> bytes | None:
    """Collectors divide by device, so that one answers for all that a device has sent."""
    device, _, leaf = message.topic.rpartition("/")
    return device.encode() if leaf in _DIVIDED_LEAVES else None


class Collector:
    """Takes a batch of messages at a time, and waits out a database that is away."""

    def __init__(self, url: str, stop: Stop, keep_days: float | None = None) -> None:
        self._url, self._stop = url, stop
        self._database: Database | None = Database(url, writer=True)
        self._retention = Retention(keep_days) if keep_days else None
        self.fleet_id = self._database.fleet_id
        self._complain_at_s = 0.0
        self._has_refusal = False
        self.handled = self.malformed = 0

    def announce(self, connection: Connection) -> None:
        """Devices then ask for receipts."""
        payload = msgspec.json.encode({"schema": SCHEMA})
        connection.publish_then(COLLECTOR_TOPIC, payload, self._answered, retain=True)

    def _answered(self, refusal: str | None) -> None:
        if refusal and not self._has_refusal:
            self._has_refusal = True
            _log.warning(
                "The broker refuses receipts (%s), so a crash of it can lose events. "
                "Let this login write %s and %s.",
                *(refusal, COLLECTOR_TOPIC, topic("+", RECEIPT_LEAF)),
            )

    def take(self, connection: Connection) -> None:
        if len(connection.inbox) < _WINDOW_MESSAGES // 4:
            self._stop.sleep(_GATHER_S)
        count = min(len(connection.inbox), _WINDOW_MESSAGES)
        self._take(connection, [connection.inbox.popleft() for _ in range(count)])

    def _take(self, connection: Connection, messages: Sequence[Incoming]) -> None:
        batch = Batch(messages)
        try:
            receipts = self._store(batch)
        except RefusedValueError as error:
            # Halving finds the message, which would otherwise fail its batch for ever.
            if half := len(messages) // 2:
                self._take(connection, messages[:half])
                self._take(connection, messages[half:])
                return
            batch = Batch([], [describe_fault(message, error.cause) for message in messages])
            receipts = self._store(batch)
        if receipts is None:
            return
        for device, receipt in receipts.items():
            payload = msgspec.json.encode(receipt)
            connection.publish_then(topic(device, RECEIPT_LEAF), payload, self._answered)
        for message in messages:
            connection.acknowledge(message)
        self.handled += len(messages)
        self.malformed += len(batch.faults)
        if (batch.faults or batch.blemishes) and uptime_s() >= self._complain_at_s:
            self._complain_at_s = uptime_s() + _COMPLAIN_EVERY_S
            if batch.faults:
                _log.warning("Malformed (%d so far), on %s", self.malformed, batch.faults[0])
            if batch.blemishes:
                _log.warning("Stored without its nonsensical fields, on %s", batch.blemishes[0])

    def _store(self, batch: Batch) -> dict[str, Receipt] | None:
        """Tries until it works, or gives None once a stop is requested."""
        backoff, said = Backoff(0.2, 10), ""
        while True:
            try:
                return batch.store(self._open_database())
            except RefusedValueError:
                raise
            except DatabaseError as error:
                self.close()
                if said != (said := str(error)):
                    _log.warning("%s The broker keeps the messages meanwhile.", error)
                self._stop.sleep(backoff.next_s())
                if self._stop.requested:
                    return None

    def _open_database(self) -> Database:
        # A file that has gone, as with its disk, must not be replaced by an empty one.
        self._database = self._database or Database(self._url, writer=True, must_exist=True)
        return self._database

    def delete_old(self) -> None:
        if self._retention and self._retention.is_due:
            try:
                self._retention.step(self._open_database())
            except DatabaseError as error:
                self.close()
                self._retention.postpone()
                _log.warning("Old events were not deleted. %s", error)

    def close(self) -> None:
        if self._database:
            self._database.close()
        self._database = None
