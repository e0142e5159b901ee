"""What an open page must show at once: urgent sounds, and whether it could hear of one."""

import threading
import uuid
from collections.abc import Sequence
from dataclasses import dataclass

from earmark.delivery.sinks import Sink
from earmark.detection import Detection
from earmark.device.input_health import InputHealth
from earmark.settings.owner import SettingsOwner
from earmark.support.clock import uptime_s

_DEAF_STATES = ("no_input", "stalled", "silent")
_MOST_SOUNDS = 20


@dataclass
class _Start:
    event: Detection
    number: int
    at_s: float
    is_open: bool = True


class UrgentSounds(Sink):
    """Remembers the last urgent start of each class on each input.

    It needs neither the disk nor the clock, so a fault of either cannot hide an alarm.
    """

    is_immediate = True

    def __init__(self, settings: SettingsOwner, inputs: Sequence[InputHealth]) -> None:
        self._settings, self._inputs = settings, inputs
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
        run, _, count = after.partition("_")
        # All that a device has heard since it restarted is news.
        seen = int(count) if run == self._run and count.isdecimal() and len(count) < 16 else 0
        with self._lock:
            starts = [x for x in self._starts.values() if (x.number > seen if after else x.is_open)]
            cursor = f"{self._run}_{self._count}"
        sounds = [
            {"label": x.event.label, "input": x.event.input, "ago_s": uptime_s() - x.at_s}
            for x in sorted(starts, key=lambda each: each.number)[-_MOST_SOUNDS:]
        ]
        deaf = [each.report().input for each in self._inputs if each.outline[0] in _DEAF_STATES]
        paused = any(each.is_paused for each in self._inputs)
        return {"next": cursor, "sounds": sounds, "deaf": deaf, "paused": paused}
