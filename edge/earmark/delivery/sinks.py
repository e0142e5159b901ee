"""Where events end up. The delivery worker's thread calls a sink, unless a method says not."""

import os
import sys
import threading
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import msgspec

from earmark.delivery.queued_event import QueuedEvent
from earmark.errors import DeliveryError
from earmark.messages.health import HealthMessage


@dataclass(frozen=True)
class Backlog:
    """What a sink still owes, and what it has lost."""

    depth: int = 0
    lost: int = 0
    problems: tuple[str, ...] = ()
    disk_is_full: bool = False
    clips_owed: int = 0
    clips_lost: int = 0


class Sink:
    """One destination of the events. Every method is optional."""

    backlog = Backlog()

    def put(self, queued: QueuedEvent) -> None:
        """Take a start or an end, once its clip is saved."""

    def put_at_once(self, queued: QueuedEvent) -> None:
        """Take it before any disk is touched. This is on its input's thread, and must not wait."""

    def report(self, health: HealthMessage) -> None:
        """Take the device's latest health."""

    def relabel(self, labels: Sequence[str]) -> None:
        """The classes have changed. Any thread may call this."""

    def work(self, heard_uptime_s: float) -> None:
        """Do what is due. Audio has been heard up to `heard_uptime_s`."""

    def undelivered(self) -> DeliveryError | None:
        """Why something is still waiting, if anything is."""
        return None

    def close(self) -> None:
        """Save and disconnect."""


class EventCounter(Sink):
    """Counts the starts, for the metrics."""

    def __init__(self, labels: Sequence[str]) -> None:
        self._counts = Counter(dict.fromkeys(labels, 0))
        self._lock = threading.Lock()

    def put_at_once(self, queued: QueuedEvent) -> None:
        if queued.is_start:
            with self._lock:
                self._counts[queued.label] += 1

    def counts(self) -> dict[str, int]:
        with self._lock:
            return dict(self._counts)


class PrintSink(Sink):
    """JSON lines on standard output, the same as a subscriber would get."""

    def __init__(self, device: str) -> None:
        self._device = device

    def put(self, queued: QueuedEvent) -> None:
        line = msgspec.json.encode(queued.to_message(self._device)) + b"\n"
        try:
            # Unbuffered, as a thread stuck inside Python's buffer would also block the exit.
            while line:
                line = line[os.write(sys.stdout.fileno(), line) :]
        except BrokenPipeError:
            raise
        except OSError as error:
            cause = f"Cannot write to standard output: {error.strerror}"
            raise DeliveryError(cause, "Check where it leads, and the free space.") from error
