"""Stores what the broker delivers, and acknowledges only what is stored."""

import logging

from earmark.backoff import Backoff
from earmark.delivery.messages import topic
from earmark.delivery.mqtt import Connection, Intake
from earmark.service.stop import Stop
from earmark.uptime import uptime_s
from earmark_host.fleet.database import Database, DatabaseError
from earmark_host.fleet.intake import Batch

_log = logging.getLogger(__name__)

_WINDOW_MESSAGES = 2_000
_GATHER_S = 0.05  # a commit costs the same for one message as for a hundred
_COMPLAIN_EVERY_S = 10.0


def fleet_intake(share: str | None) -> Intake:
    """A shared subscription gets no retained messages, so each collector follows those itself."""
    prefix = f"$share/{share}/" if share else ""
    divided = (prefix + topic("+", leaf) for leaf in ("event", "result"))
    retained = (topic("+", leaf) for leaf in ("status", "health", "change/+"))
    return Intake((*divided, *retained), lasting=True, window=_WINDOW_MESSAGES)


class Collector:
    def __init__(self, url: str, stop: Stop) -> None:
        self._url, self._stop = url, stop
        self._database: Database | None = Database(url, writer=True)
        self.fleet_id = self._database.fleet_id
        self._complain_at_s = 0.0
        self.handled = self.malformed = 0

    def take(self, connection: Connection) -> None:
        if len(connection.inbox) < _WINDOW_MESSAGES // 4:
            self._stop.sleep(_GATHER_S)
        messages = [connection.inbox.popleft() for _ in range(len(connection.inbox))]
        batch = Batch(messages)
        if not self._store(batch):
            return
        for message in messages:
            connection.acknowledge(message)
        self.handled += len(messages)
        self.malformed += len(batch.faults)
        if batch.faults and uptime_s() >= self._complain_at_s:
            self._complain_at_s = uptime_s() + _COMPLAIN_EVERY_S
            _log.warning("Malformed (%d so far), on %s", self.malformed, batch.faults[0])

    def _store(self, batch: Batch) -> bool:
        """Tries until it works, or until a stop is requested."""
        backoff, said = Backoff(0.2, 10), ""
        while True:
            try:
                self._database = self._database or Database(self._url, writer=True)
                batch.store(self._database)
            except DatabaseError as error:
                self.close()
                if said != (said := str(error)):
                    _log.warning("%s The broker keeps the messages meanwhile.", error)
                self._stop.sleep(backoff.next_s())
                if self._stop.requested:
                    return False
            else:
                return True

    def close(self) -> None:
        if self._database:
            self._database.close()
        self._database = None
