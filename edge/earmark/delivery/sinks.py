"""Where events end up. Every part of delivery is a `Sink`, and the dispatcher drives them all."""

import math
import os
import sys
import threading
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import msgspec

from earmark.config.schema import AlertsConfig, LampConfig
from earmark.detection import Detection
from earmark.errors import DeliveryError
from earmark.messages.health import HealthMessage

# Beyond this, a model's classes get no sensor or counter each until they are heard.
MAX_LISTED_CLASSES = 40

HeardUntil = Mapping[str | None, float]  # by input, the uptime up to which it has been heard


@dataclass(frozen=True)
class ModelClasses:
    """What one model listens for on one input."""

    input: str | None
    model: str
    labels: tuple[str, ...]
    unused_labels: tuple[str, ...] = ()

    @property
    def are_many(self) -> bool:
        return len(self.labels) > MAX_LISTED_CLASSES

    @property
    def knows_many(self) -> bool:
        return len(self.labels) + len(self.unused_labels) > MAX_LISTED_CLASSES


@dataclass(frozen=True)
class Selection:
    """The classes that the present settings choose.

    A sink adds its classes to those that it had, since a model's name in the config also stands
    for the classes of a model that is deployed in its place.
    """

    listened_for: Sequence[ModelClasses]
    alerts: tuple[AlertsConfig, ...]
    sent: Sequence[str]  # to the host, as clips
    lamps: Sequence[LampConfig] = ()


@dataclass(frozen=True)
class Backlog:
    """What is still owed, and what has been lost. The unsaved is lost if the device stops now."""

    events_waiting: int = 0
    events_unsaved: int = 0
    events_lost: int = 0
    clips_waiting: int = 0  # for a host to confirm them
    clips_unsaved: int = 0
    clips_lost: int = 0
    clips_expired: int = 0
    alerts_waiting: int = 0
    alerts_unsaved: int = 0
    alerts_lost: int = 0
    other_messages: int = 0  # parts of clips and reports, which should go out before the exit
    problems: tuple[str, ...] = ()
    disk_is_full: bool = False
    is_offline: bool = False

    @staticmethod
    def total(backlogs: Iterable["Backlog"]) -> "Backlog":
        total = vars(Backlog()).copy()
        for backlog in backlogs:
            for name, value in vars(backlog).items():
                total[name] = (
                    total[name] | value if isinstance(value, bool) else total[name] + value
                )
        return Backlog(**total)


def problems_among(*problems: object) -> tuple[str, ...]:
    return tuple(str(problem) for problem in problems if problem)


class Sink:
    """One destination of the events. Every method is optional.

    The dispatcher's thread calls them, unless they say otherwise.
    """

    is_immediate = False  # `put` comes on the input's thread, before any disk is touched
    takes_held_back = False  # `put` also gets what a lesson holds back
    due_at_s = math.inf  # the uptime from which it has timed work to do
    backlog = Backlog()  # of this run

    def put(self, event: Detection) -> None:
        """Take a start or an end. An immediate sink must not wait, and sees no clip."""

    def follow(self, start: Detection) -> None:
        """Take an open event's start again, with its present bearing and side, or with none.

        Only an immediate sink gets this, on the input's thread.
        """

    def select(self, selection: Selection) -> None:
        """Follow a change of the settings. Any thread may call this."""

    def report(self, health: HealthMessage) -> None:
        """Take the device's latest health."""

    def work(self, heard_until: HeardUntil) -> None:
        """Do what is due, and bring `backlog` and `due_at_s` up to date."""

    def undelivered(self) -> DeliveryError | None:
        """Say why something is still waiting, if anything is."""
        return None

    def finish(self, patience_s: float | None) -> None:
        """Wait for its own threads, for so long or for its timeout. The main thread calls this."""

    def close(self) -> None:
        """Save and disconnect."""


class EventCounter(Sink):
    """Counts the starts, for the metrics."""

    is_immediate = True

    def __init__(self, classes: Sequence[ModelClasses]) -> None:
        few = (each for each in classes if not each.are_many)
        self._counts = Counter({(each.input, label): 0 for each in few for label in each.labels})
        self._lock = threading.Lock()

    def put(self, event: Detection) -> None:
        if event.is_start:
            with self._lock:
                self._counts[event.input, event.label] += 1

    def counts(self) -> dict[tuple[str | None, str], int]:
        """Return them by input and label."""
        with self._lock:
            return dict(self._counts)


class PrintSink(Sink):
    """JSON lines on standard output, the same as a subscriber would get."""

    def __init__(self, device: str) -> None:
        self._device = device

    def put(self, event: Detection) -> None:
        line = msgspec.json.encode(event.to_message(self._device)) + b"\n"
        try:
            # Unbuffered, as a thread stuck inside Python's buffer would also block the exit.
            while line:
                line = line[os.write(sys.stdout.fileno(), line) :]
        except BrokenPipeError:
            raise
        except OSError as error:
            cause = f"Cannot write to standard output: {error.strerror}"
            raise DeliveryError(cause, "Check where it leads, and the free space.") from error
