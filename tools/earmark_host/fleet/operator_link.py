"""The operator's connection, which reads and leaves retained messages and waits for answers."""

import hashlib
import threading
import uuid
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager

from earmark.errors import DeliveryError
from earmark.mqtt.broker import Broker
from earmark.mqtt.connection import Connector, Incoming, topic_refusal
from earmark.support.clock import uptime_s
from earmark.support.state_dir import StateDirInUseError, hold_state_dir, user_state_dir

ANSWER_S = 30.0
# Nothing marks the end of the retained messages, and not every broker sends them in order.
_QUIET_S = 1.0
_READ_AT_ONCE = 16  # fewer than a broker sends before it waits for acknowledgements


@contextmanager
def hold_login(broker: Broker) -> Iterator[None]:
    """The shipped broker drops a login's connection at its next, which would strand canaries."""
    mark = hashlib.sha256(f"{broker.username} {broker}".encode()).hexdigest()[:32]
    with ExitStack() as stack:
        try:
            if broker.username:
                stack.enter_context(hold_state_dir(user_state_dir() / ".logins" / mark))
        except StateDirInUseError:
            raise DeliveryError(
                f"Another command on this computer is logged in to {broker} as {broker.username}",
                "Nothing was sent. Wait for it, or stop it with Ctrl-C.",
            ) from None
        except DeliveryError:
            pass  # An operator needs no folder to write to.
        yield


class OperatorLink:
    """Messages that come while it reads a topic are kept for `messages`."""

    def __init__(self, broker: Broker) -> None:
        self._broker, self._news = broker, threading.Event()
        name = f"earmark-operator-{uuid.uuid4().hex[:8]}"
        self._connection = Connector(broker, name, None, self._news.set).connect()
        self._unread: deque[Incoming] = deque()

    def subscribe(self, *topics: str) -> None:
        self._connection.subscribe(*topics)
        if not self._connection.subscribed.wait(ANSWER_S):
            raise DeliveryError(f"The broker {self._broker} does not answer", "See its log.")

    def messages(self, wait_s: float) -> Iterator[Incoming | None]:
        """Yield what comes within that time, and None each second that brings no retained one."""
        while self._unread:
            yield self._unread.popleft()
        yield from self._arrivals(wait_s)

    def _arrivals(self, wait_s: float) -> Iterator[Incoming | None]:
        connection, deadline_s = self._connection, uptime_s() + wait_s
        quiet_at_s = uptime_s() + _QUIET_S
        while (left_s := deadline_s - uptime_s()) > 0 and not connection.closed.is_set():
            self._news.clear()
            if connection.inbox:
                connection.acknowledge(message := connection.inbox.popleft())
                quiet_at_s = uptime_s() + _QUIET_S if message.retained else quiet_at_s
                yield message
            elif uptime_s() < quiet_at_s:
                self._news.wait(min(left_s, quiet_at_s - uptime_s()))
            else:
                yield None
                self._news.wait(min(left_s, _QUIET_S))

    def check_open(self) -> None:
        if self._connection.closed.is_set():
            raise self.lost()

    def lost(self) -> DeliveryError:
        why = " (or another computer has taken this login)" if self._broker.username else ""
        return DeliveryError(f"Lost the broker {self._broker}{why}", "Run the command again.")

    def read(self, topics: Sequence[str], marker: str) -> dict[str, bytes]:
        """Return the retained messages of these topics. `marker` is a topic that never has one."""
        found: dict[str, bytes] = {}
        for at in range(0, len(topics), _READ_AT_ONCE):
            names = set(topics[at : at + _READ_AT_ONCE])
            # From a broker that keeps order, all of them have come by the second answer.
            self.subscribe(*names)
            self.subscribe(marker)
            for message in self._arrivals(ANSWER_S):
                if message and message.topic in names:
                    found[message.topic] = message.payload
                elif message:
                    self._unread.append(message)
                if not message or names <= found.keys():
                    break
            self.check_open()
            for name in (*names, marker):
                self._connection.unsubscribe(name)
        return found

    def publish(self, payloads: Mapping[str, bytes]) -> None:
        connection = self._connection
        connection.acknowledgements.clear()
        waiting = {
            connection.publish(name, payload, True): name for name, payload in payloads.items()
        }
        while waiting:
            self._news.clear()
            if connection.acknowledgements:
                message_id, refusal = connection.acknowledgements.popleft()
                # One that was sent before Ctrl-C is no longer awaited.
                if (name := waiting.pop(message_id, None)) and refusal:
                    raise topic_refusal(self._broker, name, refusal)
            elif connection.closed.is_set() or not self._news.wait(ANSWER_S):
                raise self.lost()

    def close(self) -> None:
        self._connection.close()
