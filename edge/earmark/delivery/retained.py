"""Keeps the device's retained topics up to date: its status, its health and Home Assistant's."""

import logging
import math
from collections import deque
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import msgspec

from earmark.delivery.home_assistant import HomeAssistant
from earmark.delivery.sinks import ModelClasses
from earmark.detection import Detection
from earmark.errors import DeliveryError
from earmark.messages.common import OFFLINE, ONLINE, topic
from earmark.messages.health import HealthMessage
from earmark.mqtt.broker import Broker
from earmark.mqtt.connection import RETAIN_INTERVAL_S, Connection, topic_refusal
from earmark.support.clock import uptime_s

_log = logging.getLogger(__name__)

_WINDOW_MESSAGES = 200
_FAREWELL_S = 3.0


class RetainedTopics:
    """Sends each change at once, and everything again on each connection.

    A change that comes too soon after another goes out unretained, so that subscribers miss no
    short sound. The retained copy follows when the interval has passed.
    """

    def __init__(self, broker: Broker, device: str, home_assistant: HomeAssistant) -> None:
        self._broker, self._home_assistant = broker, home_assistant
        self._status_topic, self._health_topic = topic(device, "status"), topic(device, "health")
        # `active` changes many times a second, and AWS cannot be told by a domain of the user's.
        self._paced = {topic(device, "active")}
        if broker.is_aws:
            self._paced |= {self._status_topic, self._health_topic}
        self._status, self._health = ONLINE, b""
        self._had_problems = False
        self._new_labels: deque[Sequence[ModelClasses]] = deque(maxlen=1)
        self._connection: Connection | None = None
        self._owed: dict[str, bytes] = {}  # what the broker has yet to be asked to retain
        self._retained_at_s: dict[str, float] = {}
        self._in_flight = 0
        self._answers: deque[tuple[str, str | None]] = deque()  # each topic, and any refusal
        self._refusals: dict[str, DeliveryError] = {}

    @property
    def problems(self) -> tuple[str, ...]:
        return tuple(map(str, self._refusals.values()))

    def due_at_s(self, connection: Connection) -> float:
        if connection is not self._connection or self._owed:
            return 0
        events = self._home_assistant.sound_events
        return events.due_at_s if events else math.inf

    def hear(self, event: Detection) -> None:
        self._take_new_labels()
        before = self._home_assistant.states()
        self._home_assistant.hear(event)
        if (states := self._home_assistant.states()) != before:
            self._send(states)
        self._offer_sounds()

    def _offer_sounds(self) -> None:
        def send(news: dict[str, Any]) -> bool:
            ((name, payload),) = self._home_assistant.states(news).items()
            return self._publish(name, payload, retain=False)

        # An entity must be available before it fires, or automations take that for its return.
        if self._home_assistant.sound_events and self._status_topic not in self._owed:
            self._home_assistant.sound_events.offer(send)

    def relabel(self, classes: Sequence[ModelClasses]) -> None:
        """Takes the classes that are now listened for. Any thread may call this."""
        self._new_labels.append(classes)

    def _take_new_labels(self) -> None:
        if self._new_labels:
            self._home_assistant.relabel(self._new_labels.popleft())
            self._send(self._home_assistant.states() | self._home_assistant.discovery())

    def report(self, health: HealthMessage) -> None:
        if health.state == "stopped" and self._had_problems and not health.problems:
            # The last report omits the input's problem, which would otherwise seem solved.
            self._go_offline()
        self._had_problems = bool(health.problems)
        self._health = msgspec.json.encode(health)
        # Home Assistant lets a sensor expire unless its state is repeated.
        self._send({self._health_topic: self._health} | self._home_assistant.states())

    def work(self, connection: Connection | None) -> None:
        """Does what is due on the device's present connection."""
        self._take_answers()
        self._take_new_labels()
        self._home_assistant.save()
        if connection is not self._connection and self._health:
            self._connection, self._in_flight = connection, 0
            self._owed, self._retained_at_s, self._answers = {}, {}, deque()
            # The status comes last, or subscribers would take the last run's states for new ones.
            self._send(self._home_assistant.states() | {self._health_topic: self._health})
            self._send(self._home_assistant.discovery() | {self._status_topic: self._status})
        self._send_owed()
        self._offer_sounds()

    def _send(self, payloads: Mapping[str, bytes]) -> None:
        self._owed |= payloads
        self._send_owed()
        for name in payloads:
            if name in self._owed:
                self._publish(name, self._owed[name], retain=False)

    def _send_owed(self) -> None:
        for name in list(self._owed):
            due_s = self._retained_at_s.get(name, 0.0) + RETAIN_INTERVAL_S
            is_due = name not in self._paced or uptime_s() >= due_s
            if is_due and self._publish(name, self._owed[name], retain=True):
                self._retained_at_s[name] = uptime_s()
                del self._owed[name]

    def _publish(self, name: str, payload: bytes, retain: bool) -> bool:
        """Returns False if there is no connection, or too much is unanswered on it."""
        if not self._connection or self._in_flight >= _WINDOW_MESSAGES:
            return False
        self._in_flight += 1
        take_answer = partial(_note_answer, self._answers, name)
        self._connection.publish_then(name, payload, take_answer, retain)
        return True

    def _take_answers(self) -> None:
        while self._answers:
            name, refusal = self._answers.popleft()
            self._in_flight -= 1
            if self._home_assistant.take_deletion(name, refusal) or not refusal:
                self._refusals.pop(name, None)
            elif name not in self._refusals:
                self._refusals[name] = topic_refusal(self._broker, name, refusal)
                _log.warning("%s", self._refusals[name])

    def _go_offline(self) -> None:
        if self._status != OFFLINE:
            self._status = OFFLINE
            self._send({self._status_topic: OFFLINE})

    def close(self) -> bool:
        """Says that the device is offline. Returns whether the broker has taken everything."""
        self._go_offline()
        connection, deadline_s = self._connection, uptime_s() + _FAREWELL_S
        while connection and (self._owed or self._in_flight) and uptime_s() < deadline_s:
            if connection.closed.wait(0.005):
                break
            self._take_answers()
            self._send_owed()
        self._home_assistant.save()
        return not (self._owed or self._in_flight) and connection is not None


def _note_answer(answers: deque[tuple[str, str | None]], name: str, refusal: str | None) -> None:
    answers.append((name, refusal))
