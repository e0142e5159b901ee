"""Keeps a connection to the broker open, on its own thread, since connecting can block."""

import logging
import threading
from collections.abc import Callable

from earmark.errors import DeliveryError
from earmark.mqtt.broker import Broker
from earmark.mqtt.connection import Connection, Connector, Subscriptions
from earmark.support.backoff import Backoff
from earmark.support.clock import uptime_s

_log = logging.getLogger(__name__)

# A shorter connection does not reset the back-off: two devices with one id evict each other.
_STEADY_S = 3.0


class Reconnector:
    """Offers a `connection` whenever it has one, and else the `error` that prevents it."""

    def __init__(
        self,
        broker: Broker,
        client_id: str,
        will_topic: str | None,
        wake: Callable[[], None],
        subscriptions: Subscriptions | None = None,
    ) -> None:
        self._meanwhile = "Events are queued meanwhile." if will_topic else "Trying again."
        self._broker = broker
        self._wake = wake
        self._connector = Connector(broker, client_id, will_topic, wake, subscriptions)
        self._stopping = threading.Event()
        self.connection: Connection | None = None
        self.error: DeliveryError | None = None
        threading.Thread(target=self._keep_connected, name="reconnect", daemon=True).start()

    def _keep_connected(self) -> None:
        backoff = Backoff(0.5, 30)
        while not self._stopping.is_set():
            try:
                connection = self._connector.connect()
            except DeliveryError as error:
                if str(error) != str(self.error) and not self._stopping.is_set():
                    _log.warning("%s %s", error, self._meanwhile)
                self.error = error
            else:
                if self._hold(connection) > _STEADY_S:
                    backoff.reset()
            self._stopping.wait(backoff.next_s())

    def _hold(self, connection: Connection) -> float:
        """Offer the connection until it closes. Returns the seconds that it lasted."""
        began_s = uptime_s()
        self.connection, self.error = connection, None
        if self._stopping.is_set():
            connection.close()
            return 0
        version = "5" if self._connector.speaks_version_5 else "3.1.1"
        _log.info("Connected to the broker %s with MQTT %s", self._broker, version)
        self._wake()
        connection.closed.wait()
        self.connection = None
        if not self._stopping.is_set():
            _log.warning("Lost the broker %s. %s", self._broker, self._meanwhile)
        return uptime_s() - began_s

    def close(self, cleanly: bool) -> None:
        self._stopping.set()
        if connection := self.connection:
            connection.close(cleanly)
