"""What an open page must show at once: urgent sounds, and whether it could hear of one."""

import re
import threading
import uuid
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

from earmark.delivery.history import History
from earmark.delivery.sinks import Sink
from earmark.detection import Detection
from earmark.device.input_health import InputHealth
from earmark.errors import DeliveryError
from earmark.settings.owner import SettingsOwner
from earmark.support.clock import unix_s, uptime_s

_DEAF_STATES = ("no_input", "stalled", "silent")
_MOST_SOUNDS = 20
# The run, its count of urgent starts, the history's last event, and the Unix time.
_CURSOR = re.compile(r"(\w+)_([0-9]{1,15})_([0-9]{1,15})_([0-9]{1,12})", re.A)
# The time rules out the old events of a history that was restored meanwhile.
_LAST_MISSED = """SELECT label, input, onset_ms / 1e3, MAX(number) FROM events
    WHERE number > ? AND number <= ? AND NOT held_back AND mark IS NOT 'wrong'
    AND (boot_id NOT NULL OR onset_ms / 1e3 > ? - 3600) GROUP BY label, input ORDER BY 4"""

_Sound = tuple[str, str | None, float]  # its class, its input, and how many seconds ago it began


@dataclass
class _Start:
    event: Detection
    number: int
    at_s: float
    is_open: bool = True


class UrgentSounds(Sink):
    """Remembers the last urgent start of each class on each input.

    It needs neither the disk nor the clock, so a fault of either cannot hide an alarm. Only what a
    page has missed before a restart comes from the history.
    """

    is_immediate = True

    def __init__(
        self, settings: SettingsOwner, inputs: Sequence[InputHealth], history: History
    ) -> None:
        self._settings, self._inputs, self._history = settings, inputs, history
        self._last_of_earlier_runs = history.last_number
        self._starts: dict[tuple[str, str | None, str], _Start] = {}
        self._run, self._count, self._lock = uuid.uuid4().hex, 0, threading.Lock()

    def put(self, event: Detection) -> None:
        key = event.label, event.input, event.model
        with self._lock:
            if not event.is_start and key in self._starts:
                self._starts[key].is_open = False
            elif event.is_start and self._settings.current.is_urgent(event.label, event.input):
                self._count += 1
                self._starts[key] = _Start(event, self._count, uptime_s())

    def news(self, after: str) -> dict[str, object]:
        """`after` is the `next` of the last answer. Without it, only what still sounds is news."""
        told, stored = _CURSOR.fullmatch(after), self._history.last_number
        # All that a device has heard since it restarted is news.
        seen = int(told[2]) if told and told[1] == self._run else 0
        with self._lock:
            starts = [x for x in self._starts.values() if (x.number > seen if after else x.is_open)]
            cursor = f"{self._run}_{self._count}_{stored}_{int(unix_s())}"
        found = self._missed(int(told[3]), int(told[4])) if told and told[1] != self._run else []
        starts.sort(key=lambda each: each.number)
        found += [(x.event.label, x.event.input, uptime_s() - x.at_s) for x in starts]
        sounds = [
            {"label": label, "input": input_, "ago_s": ago_s}
            for label, input_, ago_s in found[-_MOST_SOUNDS:]
        ]
        deaf = [each.report().input for each in self._inputs if each.outline[0] in _DEAF_STATES]
        paused = any(each.is_paused for each in self._inputs)
        return {"next": cursor, "sounds": sounds, "deaf": deaf, "paused": paused}

    def _missed(self, after_number: int, after_unix_s: int) -> list[_Sound]:
        """The history reports its own faults, and they must not stop the page from watching."""
        rows, is_urgent = [], self._settings.current.is_urgent
        with suppress(DeliveryError), self._history.transaction() as database:
            limits = after_number, self._last_of_earlier_runs, after_unix_s
            rows = database.execute(_LAST_MISSED, limits).fetchall()
        return [
            (label, input_, max(0.0, unix_s() - onset_s))
            for label, input_, onset_s, _ in rows
            if is_urgent(label, input_)
        ]
