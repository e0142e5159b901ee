"""Notes in the database that a collector is listening. Only then does silence mean anything."""

import time
from contextlib import closing, suppress

from earmark.messages.settings import DEFAULT_HEALTH_INTERVAL_S, offline_after_s
from earmark.mqtt.connection import Connection
from earmark.support.clock import uptime_s
from earmark_host.fleet.database import Database, DatabaseError

_INTERVAL_S = 5.0
_MISSED_BEATS = 3
_BEAT = """INSERT INTO counts VALUES ('listening_ms', ?)
    ON CONFLICT (name) DO UPDATE SET total = excluded.total"""


class Heartbeat:
    """Beats while the collector is subscribed at the broker."""

    def __init__(self, url: str) -> None:
        self._url, self._due_s = url, 0.0
        self._connection: Connection | None = None

    def follow(self, connection: Connection) -> None:
        """The first beat waits, so that what the broker has kept is stored before it."""
        self._connection, self._due_s = connection, uptime_s() + 1

    def tick(self) -> None:
        if not self._connection or self._connection.closed.is_set() or uptime_s() < self._due_s:
            return
        self._due_s = uptime_s() + _INTERVAL_S
        # The collector reports a database that is away.
        with suppress(DatabaseError), closing(Database(self._url)) as database:
            beat(database)


def beat(database: Database) -> None:
    database.rows(_BEAT, round(1_000 * time.time()))


def away_since_ms(database: Database) -> int | None:
    """Return when a collector last listened, unless one does now or none has ever said so."""
    for (beat_ms,) in database.rows("SELECT total FROM counts WHERE name = 'listening_ms'"):
        if time.time() - beat_ms / 1_000 > _MISSED_BEATS * _INTERVAL_S:
            return int(beat_ms)
    return None


def silent_since_ms(database: Database) -> int | None:
    """Like `away_since_ms`, but 0 if no collector has ever listened.

    Those of earlier releases do not beat, so the last message that they stored speaks for them.
    """
    if database.rows("SELECT 1 FROM counts WHERE name = 'listening_ms'"):
        return away_since_ms(database)
    ((last_ms,),) = database.rows("SELECT COALESCE(MAX(seen_ms), 0) FROM devices")
    is_silent = time.time() - last_ms / 1_000 > offline_after_s(DEFAULT_HEALTH_INTERVAL_S)
    return int(last_ms) if is_silent else None
