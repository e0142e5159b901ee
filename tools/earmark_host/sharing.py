"""Divides work among collectors or hosts that each subscribe to all of it.

MQTT's shared subscriptions would be simpler, but Mosquitto forgets them at a restart, and lets
any login join one and so take messages from it.

A member passes over a message only in favour of one whose heartbeat came before it in the same
stream. That one was subscribed by then, so the broker keeps the message for it too. Members who
disagree about who is there may both do the work, but they cannot both leave it.
"""

import hashlib
import logging
from collections.abc import Callable

from earmark.mqtt.connection import Connection, Incoming
from earmark.support.clock import uptime_s

_log = logging.getLogger(__name__)

HEARTBEAT_S = 10.0
# Counted in a member's own heartbeats as they come back, which stays fair behind a backlog.
MAX_MISSED_HEARTBEATS = 3


class Share:
    """One member's view of who is there. With no `name` it works alone.

    `work_key` gives what a message is divided by, or None if every member takes it.
    """

    def __init__(
        self,
        role: str,
        name: str | None,
        member: str,
        work_key: Callable[[Incoming], bytes | None],
    ) -> None:
        self.name, self._member, self._work_key = name, member, work_key
        self._prefix = f"earmark-share/{role}/"
        self.topic_filter = f"{self._prefix}+"
        self._connection: Connection | None = None
        self._missed_heartbeats: dict[str, int] = {}
        self._beat_at_s = 0.0
        self._has_complained = False

    def owns(self, key: bytes | None) -> bool:
        """By rendezvous hashing, so that a member's coming or going moves only its own part."""
        others = self._missed_heartbeats
        if not others or key is None:
            return True

        def rank(member: str) -> bytes:
            return hashlib.sha256(member.encode() + b"\0" + key).digest()

        return rank(self._member) > max(map(rank, others))

    def claim(self, connection: Connection, message: Incoming) -> bool:
        """Takes heartbeats and the others' work out of the stream, on paho's thread."""
        if connection is not self._connection:
            # The broker may have crashed, and forgotten the others.
            self._connection, self._missed_heartbeats = connection, {}
        if not message.topic.startswith(self._prefix):
            return not self.owns(self._work_key(message))
        if self.name and not message.retained:
            self._hear(
                message.topic.removeprefix(self._prefix), message.payload == self.name.encode()
            )
        return True

    def _hear(self, member: str, is_sharing: bool) -> None:
        before = self._missed_heartbeats
        if member == self._member:
            after = {name: n + 1 for name, n in before.items() if n < MAX_MISSED_HEARTBEATS}
        elif is_sharing:
            after = before | {member: 0}
        else:
            after = {name: n for name, n in before.items() if name != member}
        self._missed_heartbeats = after
        if len(after) > len(before):
            self._beat_at_s = 0  # the newcomer need not wait to hear of this one
        if len(after) != len(before):
            _log.info("The share %s has %d members", self.name, len(after) + 1)

    def beat(self, connection: Connection, at_once: bool = False) -> None:
        """Call it only once subscribed, and often."""
        if self.name and (at_once or uptime_s() >= self._beat_at_s):
            self._beat_at_s = uptime_s() + HEARTBEAT_S
            connection.publish_then(self._prefix + self._member, self.name.encode(), self._answered)

    def leave(self, connection: Connection) -> None:
        """Call it before unsubscribing."""
        connection.publish_then(self._prefix + self._member, b"", lambda _: None)

    def _answered(self, refusal: str | None) -> None:
        if refusal and not self._has_complained:
            self._has_complained = True
            _log.warning(
                "The broker refused the topic %s (%s), so each member does all the work. "
                "Allow it in the ACL.",
                *(self._prefix + self._member, refusal),
            )
