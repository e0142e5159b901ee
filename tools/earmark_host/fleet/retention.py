"""Deletes old events, results and health, a little at a time so that collecting goes on."""

import logging
import time

from earmark.support.clock import uptime_s
from earmark_host.fleet import hourly_sums, place_sums
from earmark_host.fleet.database import Database
from earmark_host.fleet.schema import HOUR_MS

_log = logging.getLogger(__name__)

_DAY_MS = 86_400_000
_STEP_EVENTS = 2_000  # for each query of a step, and messages are stored between steps
_EVERY_S = 60.0
_STRAYS_EVERY_S = 3_600.0  # a result goes once two checks in a row have found no event for it
# A device whose clock is not set dates its events long ago, so only their arrival counts there.
# Each query follows one index.
_OLD = (
    "received_ms < ?",
    "onset_ms < ? AND clock_synced = 1 AND COALESCE(offset_ms, 0) < ?",
)
_STRAY_RESULTS = f"""SELECT device, id FROM results r WHERE NOT EXISTS
    (SELECT 1 FROM events e WHERE e.device = r.device AND e.id = r.id)
    ORDER BY device, id LIMIT {10 * _STEP_EVENTS}"""

_DELETE_RESULT = "DELETE FROM results WHERE device = ? AND id = ?"


class Retention:
    """Keeps what ended, and what arrived, within the last `keep_days`."""

    def __init__(self, keep_days: float) -> None:
        self._keep_days = keep_days
        self._due_s = self._strays_due_s = 0.0
        self._strays: set[tuple[str, str]] = set()
        self._deleted = 0

    @property
    def is_due(self) -> bool:
        return uptime_s() >= self._due_s

    def postpone(self) -> None:
        self._due_s = uptime_s() + _EVERY_S

    def step(self, database: Database) -> None:
        """It stays due until nothing old is left."""
        before_ms = round(1_000 * time.time() - self._keep_days * _DAY_MS)
        old: set[tuple[str, str]] = set()
        for test in _OLD:
            sql = f"SELECT device, id FROM events WHERE {test} LIMIT {_STEP_EVENTS}"
            old.update(database.rows(sql, *[before_ms] * test.count("?")))
        if old:
            self._deleted += _delete_events(database, old, before_ms)
            return
        sql = f"SELECT device, hour FROM hourly_health WHERE hour < ? LIMIT {_STEP_EVENTS}"
        if hours := database.rows(sql, before_ms // HOUR_MS):
            with database.transaction():
                sql = "DELETE FROM hourly_health WHERE device = ? AND hour = ?"
                database.run_each(sql, sorted(hours))
            return
        if self._deleted:
            _log.info("Deleted %d events older than %g days", self._deleted, self._keep_days)
        self._deleted = 0
        self.postpone()
        if uptime_s() >= self._strays_due_s:
            self._strays_due_s = uptime_s() + _STRAYS_EVERY_S
            # A result has no time of its own, and may come a little before its event.
            strays = set(database.rows(_STRAY_RESULTS))
            if twice := strays & self._strays:
                with database.transaction():
                    database.run_each(_DELETE_RESULT, sorted(twice))
            self._strays = strays


def _delete_events(database: Database, old: set[tuple[str, str]], before_ms: int) -> int:
    """Another collector may have deleted or ended one since it was read. That one is left."""
    is_old = " OR ".join(_OLD).replace("?", str(before_ms))
    sql = f"""DELETE FROM events WHERE device = ? AND id = ? AND ({is_old})
        RETURNING device, id, label, input, onset_ms, offset_ms, {place_sums.COLUMNS}"""
    with database.transaction():
        deleted = database.returned_by_each(sql, sorted(old))
        database.run_each(_DELETE_RESULT, [row[:2] for row in deleted])
        hourly_sums.remove(database, [row[2:6] for row in deleted])
        place_sums.remove(database, [row[6:] for row in deleted])
    return len(deleted)
