"""Tells the broker what the host has done, what it has rejected, and how far behind it is.

MQTT does not say how long a queue is. So the host subscribes to its own reports: each joins the
queue behind the clips that wait, and comes back when those are done.
"""

import logging
import time
from collections import deque
from dataclasses import dataclass, field
from typing import Literal

import msgspec

from earmark.messages.common import SCHEMA, timestamp
from earmark.mqtt.connection import Connection
from earmark.support.clock import uptime_s
from earmark.support.names import printable

_log = logging.getLogger(__name__)

PERIOD_S = 10.0
_KEPT_REJECTIONS, _MAX_TEXT_CHARACTERS = 10, 200
_IDLE_S = 2.0
_MAX_HANG_UPS = 3


class Rejection(msgspec.Struct, frozen=True):
    time: str
    topic: str
    reason: str


@dataclass
class Tally:
    """Of clips, since the host started."""

    done: int = 0
    rejected: int = 0
    unpublished: int = 0
    deleted: int = 0  # to make room on a full disk
    last_rejections: deque[Rejection] = field(
        default_factory=lambda: deque(maxlen=_KEPT_REJECTIONS)
    )

    def reject(self, topic: str, reason: str) -> None:
        self.rejected += 1
        texts = (printable(text[:_MAX_TEXT_CHARACTERS]) for text in (topic, reason))
        self.last_rejections.append(Rejection(timestamp(time.time()), *texts))


class HostReport(msgspec.Struct, frozen=True, kw_only=True):
    """docs/host.md gives the JSON."""

    schema: int = SCHEMA
    time: str
    state: Literal["serving", "stopped"]
    done: int
    rejected: int
    unpublished: int
    deleted: int
    backlog_s: float
    backlog_clips: int
    last_rejections: list[Rejection]


class Reporter:
    """A broker that will not take the reports holds up no clip."""

    def __init__(self, name: str, tally: Tally) -> None:
        self.topic, self._tally = f"earmark-host/{name}", tally
        # The reports that are still in the queue, with the time and the count of clips at each.
        self._queued: dict[bytes, tuple[float, int]] = {}
        self._backlog = (0.0, 0)
        self._due_at_s, self._busy_at_s, self._was_busy = 0.0, uptime_s(), False
        self._unanswered_on: set[int] = set()
        self._connection: Connection | None = None
        self._connections = 0
        self._has_complained = False

    def tick(self, connection: Connection) -> None:
        """Call it between messages, and often."""
        if connection is not self._connection:
            self._connection, self._connections = connection, self._connections + 1
        # After a long clip the link has been quiet too, as the broker sends one at a time.
        if connection.inbox or self._was_busy:
            self._busy_at_s = uptime_s()
        self._was_busy = bool(connection.inbox)
        if min(connection.quiet_s, uptime_s() - self._busy_at_s) > _IDLE_S:
            self._queued, self._backlog = {}, (0.0, 0)
        if uptime_s() >= self._due_at_s:
            self._due_at_s = uptime_s() + PERIOD_S
            if self._queued:
                self._backlog = self._since(next(iter(self._queued.values())))
            payload = self._payload("serving")
            self._queued[payload] = (uptime_s(), self._tally.done + self._tally.rejected)
            self._publish(connection, payload)

    def hear(self, payload: bytes) -> None:
        """One of its own has come back. Those before it have too, or were dropped."""
        if payload in self._queued:
            self._backlog = self._since(self._queued[payload])
            while payload in self._queued:
                del self._queued[next(iter(self._queued))]

    def leave(self, connection: Connection, for_good: bool) -> None:
        self._publish(connection, b"" if for_good else self._payload("stopped"))

    def _since(self, sent: tuple[float, int]) -> tuple[float, int]:
        return uptime_s() - sent[0], self._tally.done + self._tally.rejected - sent[1]

    def _payload(self, state: Literal["serving", "stopped"]) -> bytes:
        tally = self._tally
        report = HostReport(
            time=timestamp(time.time()),
            state=state,
            done=tally.done,
            rejected=tally.rejected,
            unpublished=tally.unpublished,
            deleted=tally.deleted,
            backlog_s=round(self._backlog[0], 1),
            backlog_clips=self._backlog[1],
            last_rejections=[*tally.last_rejections],
        )
        return msgspec.json.encode(report)

    def _publish(self, connection: Connection, payload: bytes) -> None:
        # Some brokers refuse a topic by hanging up.
        if len(self._unanswered_on) >= _MAX_HANG_UPS:
            self._complain("it hangs up")
        else:
            self._unanswered_on.add(self._connections)
            connection.publish_then(self.topic, payload, self._answered, True)

    def _answered(self, refusal: str | None) -> None:
        self._unanswered_on.clear()
        if refusal:
            self._complain(refusal)

    def _complain(self, refusal: str) -> None:
        if not self._has_complained:
            self._has_complained = True
            _log.warning(
                "The broker refused the topic %s (%s), so this host's reports are lost. "
                "Allow it in the ACL, and start the host again.",
                *(self.topic, refusal),
            )
