"""Turns the events of one alert into one notice for each sound.

Sounds are timed by their onsets, which count from the boot, so setting the clock changes nothing.
"""

import math
import threading
from collections.abc import Callable, Collection
from dataclasses import dataclass, field

from earmark.config.urgency import alarm_rank
from earmark.delivery.sinks import HeardUntil
from earmark.detection import Detection
from earmark.support.clock import uptime_s

# Real smoke alarms were recognised up to 0.6 s after `alarm`.
HOLD_S = 2.0
_LONGEST_PAUSE_S = 15.0  # within one sound
_REMIND_AFTER_S = 600.0


@dataclass(eq=False)
class Told:
    """A notice that is on its way, or has arrived, unless it `is_lost`."""

    label: str
    at_s: float
    is_reminder: bool = False  # of a sound that has gone on without a new start
    is_lost: bool = False


@dataclass(eq=False)
class _Sound:
    """The events of one class, or of the kinds of alarm, that follow each other closely."""

    best: Detection  # the latest start of the class that says most
    held_until_s: float
    is_urgent: bool = False
    open: dict[str, Detection] = field(default_factory=dict)  # the starts, by id
    started_s: float = -math.inf  # of the latest event
    ended_s: float = -math.inf
    told: Told | None = None
    timer: threading.Timer | None = None  # of a notice that is not yet due
    cool_s: float | None = None  # when the cooldown that it waits for is over

    @property
    def is_held(self) -> bool:
        return bool(self.timer) and self.cool_s is None

    def cancel(self) -> None:
        if self.timer:
            self.timer.cancel()
        self.timer = self.cool_s = None


class Cooldown:
    """Calls `tell` at once or from a timer, so that must not wait. Any thread may use it."""

    def __init__(self, cooldown_s: float, tell: Callable[[Detection, Told], None]) -> None:
        self._cooldown_s, self._tell = cooldown_s, tell
        self._pause_s = min(_LONGEST_PAUSE_S, cooldown_s / 4)
        self._remind_after_s = max(_REMIND_AFTER_S, cooldown_s)
        self._sounds: dict[tuple[str | None, str], _Sound] = {}
        self._last: dict[tuple[str | None, str], Told] = {}  # by input and label
        self._lock = threading.Lock()

    def start(
        self, event: Detection, rivals: Collection[str], is_urgent: bool, now_s: float
    ) -> None:
        """`rivals` are the classes that the alert may get from the event's input.

        `now_s` is the onset, unless the sound began before the alert's hours.
        """
        with self._lock:
            sound = self._sound_of(event)
            sound.open[event.id], best = event, sound.best
            sound.is_urgent, sound.started_s = is_urgent, now_s
            is_over = best.id not in sound.open and event.onset_s > best.onset_s + _REMIND_AFTER_S
            if is_over or alarm_rank(event.label) >= alarm_rank(best.label):
                sound.best = event
            label = sound.best.label
            if self._is_known(sound, now_s):
                return
            sound.cancel()
            last = self._last.get((event.input, label))
            cool_s = last.at_s + self._cooldown_s if last and not last.is_lost else -math.inf
            if now_s < cool_s:
                if is_urgent:  # it is told after all if it outlasts the cooldown
                    sound.cool_s = cool_s
                    self._wait(sound, cool_s - now_s)
            elif any(0 < alarm_rank(label) < alarm_rank(each) for each in rivals):
                self._wait(sound, sound.held_until_s - uptime_s())
            else:
                self._release(sound)

    def end(self, event: Detection) -> None:
        with self._lock:
            sound = self._sounds.get(_key(event))
            if sound and sound.open.pop(event.id, None):
                sound.ended_s = max(sound.ended_s, event.offset_s or 0)
                if sound.cool_s is not None and not sound.open:
                    sound.cancel()

    def remind(self, heard_until: HeardUntil) -> None:
        """Tell again of each urgent sound that goes on, and so may never have another start."""
        with self._lock:
            for sound in self._sounds.values():
                if not (sound.is_urgent and sound.open and sound.told) or sound.timer:
                    continue
                now_s = heard_until.get(sound.best.input, -math.inf)
                if now_s >= sound.told.at_s + self._remind_after_s:
                    if sound.best.onset_s <= sound.told.at_s:  # it has not started again since
                        sound.best = max(sound.open.values(), key=lambda x: alarm_rank(x.label))
                    self._release(sound, now_s, is_reminder=True)

    def held(self) -> list[Detection]:
        """List the starts that wait to be better recognised."""
        with self._lock:
            return [each.best for each in self._sounds.values() if each.is_held]

    def flush(self) -> None:
        """Tell of what waits to be better recognised, since no more events will come."""
        with self._lock:
            for sound in self._sounds.values():
                if sound.is_held:
                    self._release(sound)
                sound.cancel()

    def _sound_of(self, event: Detection) -> _Sound:
        sound = self._sounds.get(_key(event))
        if sound and (sound.open or event.onset_s < sound.ended_s + self._pause_s):
            return sound
        if sound and sound.timer:
            self._release(sound)
        sound = self._sounds[_key(event)] = _Sound(event, uptime_s() + HOLD_S)
        return sound

    def _is_known(self, sound: _Sound, now_s: float) -> bool:
        if not (told := sound.told) or told.is_lost:
            return False
        is_recent = now_s < told.at_s + self._remind_after_s
        return is_recent and alarm_rank(told.label) >= alarm_rank(sound.best.label)

    def _wait(self, sound: _Sound, wait_s: float) -> None:
        def release() -> None:
            with self._lock:
                if sound.timer is timer:
                    self._release(sound, sound.cool_s)

        timer = sound.timer = threading.Timer(wait_s, release)
        timer.daemon = True
        timer.start()

    def _release(self, sound: _Sound, at_s: float | None = None, is_reminder: bool = False) -> None:
        sound.cancel()
        best = sound.best
        told = Told(best.label, sound.started_s if at_s is None else at_s, is_reminder)
        sound.told = self._last[best.input, best.label] = told
        self._tell(best, told)


def _key(event: Detection) -> tuple[str | None, str]:
    return event.input, "" if alarm_rank(event.label) else event.label
