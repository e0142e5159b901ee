"""Keeps lamps and buzzers on while their sounds last. It needs neither the network nor the disk."""

import logging
import math
import threading
from collections.abc import Sequence
from itertools import accumulate

from msgspec.structs import replace

from earmark.config.schema import LampConfig, Pattern
from earmark.delivery.pins import LampPin, pin_factory
from earmark.delivery.sinks import Backlog, HeardUntil, Selection, Sink
from earmark.detection import Detection
from earmark.errors import EarmarkError
from earmark.support.clock import uptime_s

_log = logging.getLogger(__name__)

_RETRY_S = 10.0
# The seconds on and off, in turn.
_NAMED_PATTERNS = {
    "steady": (),
    "slow": (0.5, 0.5),
    "fast": (0.17, 0.17),  # under three flashes a second, the usual limit for photosensitive people
    "double": (0.12, 0.12, 0.12, 0.64),
}


def pattern_state(pattern: Pattern, elapsed_s: float) -> tuple[bool, float]:
    """Say whether a pattern is lit at this time after its start, and for how long that holds."""
    steps_s = _NAMED_PATTERNS[pattern] if isinstance(pattern, str) else pattern
    if not steps_s:
        return True, math.inf
    ends_s = list(accumulate(steps_s))
    within_s = elapsed_s % ends_s[-1]
    step = sum(end_s <= within_s for end_s in ends_s)
    return step % 2 == 0, ends_s[step] - within_s


class _Lamp:
    """Knows what one lamp shows, and since when."""

    def __init__(self, config: LampConfig) -> None:
        self.config = config
        self.pin: LampPin | None = None
        self.fault: EarmarkError | None = None
        self._ids: set[str] = set()
        self._pattern: Pattern = config.pattern
        self._since_s = self._held_until_s = -math.inf

    def takes(self, label: str) -> bool:
        return not self.config.classes or label in self.config.classes

    def show(self, sounds: Sequence[Detection], now_s: float) -> None:
        """Of several sounds, the one that comes first in `patterns` decides."""
        ids, labels = {each.id for each in sounds}, {each.label for each in sounds}
        if sounds:
            own = (pattern for label, pattern in self.config.patterns.items() if label in labels)
            pattern = next(own, self.config.pattern)
            if pattern != self._pattern or not self._ids:
                self._pattern, self._since_s = pattern, now_s
        if ids - self._ids:
            self._held_until_s = now_s + self.config.min_on_s
        self._ids = ids

    def drive(self, now_s: float) -> float:
        """Set the pin, and return for how long it can stay so."""
        left_s = math.inf if self._ids else self._held_until_s - now_s
        is_lit, lasts_s = False, math.inf
        if left_s > 0:
            is_lit, step_s = pattern_state(self._pattern, now_s - self._since_s)
            lasts_s = min(step_s, left_s)
        self.set(is_lit)
        return lasts_s

    def set(self, is_lit: bool) -> None:
        try:
            if self.pin:
                self.pin.set(is_lit)
        except EarmarkError as error:
            self.pin, self.fault = None, error


class Lamps(Sink):
    """Lights a lamp on the input's thread. Its own thread wakes only to blink one or put it out.

    A pin that cannot be used stops nothing else. It is a problem in health, and is tried again.
    """

    is_immediate = True
    takes_held_back = True  # so that no end is missed

    def __init__(self, lamps: Sequence[LampConfig]) -> None:
        self._lamps = [_Lamp(each) for each in lamps]
        self._sounding: dict[str, Detection] = {}
        self._news = threading.Condition()
        self._is_finished = False
        self._open_pins()
        threading.Thread(target=self._keep_time, name="lamps", daemon=True).start()

    @property
    def faults(self) -> list[EarmarkError]:
        return [lamp.fault for lamp in self._lamps if lamp.fault]

    def _open_pins(self) -> None:
        self._retry_at_s = uptime_s() + _RETRY_S
        for lamp in self._lamps:
            try:
                if not lamp.pin:
                    pin = LampPin(pin_factory(), lamp.config)
                    with self._news:
                        lamp.pin, lamp.fault = pin, None
                        self._update()
            except EarmarkError as error:
                lamp.fault = error

    def select(self, selection: Selection) -> None:
        with self._news:
            for lamp, new in zip(self._lamps, selection.lamps, strict=True):
                classes = tuple(dict.fromkeys((*lamp.config.classes, *new.classes)))
                lamp.config = replace(new, classes=classes)

    def put(self, event: Detection) -> None:
        with self._news:
            if not event.is_start:
                self._sounding.pop(event.id, None)
            elif not event.is_held_back:
                self._sounding[event.id] = event
            self._update()

    def follow(self, start: Detection) -> None:
        with self._news:
            if (before := self._sounding.get(start.id)) and before.side != start.side:
                self._sounding[start.id] = start
                self._update()

    def _update(self) -> None:
        if self._is_finished:
            return
        now_s = uptime_s()
        fault_count = len(self.faults)
        for lamp in self._lamps:
            lamp.show([x for x in self._sounding.values() if self._warns(lamp, x)], now_s)
            lamp.drive(now_s)
        if len(self.faults) > fault_count:  # the other sides must stand in for it
            self._update()
        self._news.notify()

    def _warns(self, lamp: _Lamp, sound: Detection) -> bool:
        """A sound whose side is unknown, or has no lamp, lights the lamps of every side."""
        if not lamp.takes(sound.label):
            return False
        sides = {x.config.side for x in self._lamps if x.pin and x.takes(sound.label)} - {None}
        return lamp.config.side in (None, sound.side) or sound.side not in sides

    def _keep_time(self) -> None:
        with self._news:
            while not self._is_finished:
                wait_s = min(lamp.drive(uptime_s()) for lamp in self._lamps)
                self._news.wait(None if wait_s == math.inf else wait_s)

    def work(self, heard_until: HeardUntil) -> None:
        if self.faults and uptime_s() >= self._retry_at_s and not self._is_finished:
            self._open_pins()
        problems = tuple(dict.fromkeys(map(str, self.faults)))
        for problem in set(problems) - set(self.backlog.problems):
            _log.warning("%s", problem)
        self.backlog = Backlog(problems=problems)

    def finish(self, patience_s: float | None = None) -> None:
        """Put every lamp out for good."""
        with self._news:
            self._is_finished = True
            for lamp in self._lamps:
                lamp.set(False)
            self._news.notify()
