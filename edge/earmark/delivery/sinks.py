"""Where events end up. One thread, the delivery worker's, calls a sink's methods."""

import os
import sys
from collections.abc import Sequence
from dataclasses import dataclass

import msgspec

from earmark.delivery.queued_event import QueuedEvent
from earmark.errors import DeliveryError
from earmark.messages.health import HealthMessage


@dataclass(frozen=True)
class Backlog:
    depth: int = 0
    lost: int = 0
    problems: tuple[str, ...] = ()
    disk_is_full: bool = False
    clips_owed: int = 0
    clips_lost: int = 0


class Sink:
    """Everything but `put` is optional."""

    backlog = Backlog()

    def put(self, queued: QueuedEvent) -> None:
        raise NotImplementedError

    def report(self, health: HealthMessage) -> None:
        """Take the device's latest health."""

    def relabel(self, labels: Sequence[str]) -> None:
        """The classes have changed. Unlike the rest, any thread may call this."""

    def work(self, heard_uptime_s: float) -> None:
        """Do what is due. Audio has been heard up to `heard_uptime_s`."""

    def undelivered(self) -> DeliveryError | None:
        """Why something is still waiting, if anything is."""
        return None

    def close(self) -> None:
        """Save and disconnect."""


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
