"""Takes commands and a model's chunks from the broker, on a thread of its own."""

import logging
import math
import threading
from collections import deque

import msgspec

from earmark.delivery.link import Link
from earmark.delivery.sinks import Backlog, HeardUntil, Sink
from earmark.errors import DeliveryError, EarmarkError
from earmark.messages.commands import (
    KINDS,
    ChangeMessage,
    Command,
    Envelope,
    chunk_topic,
    command_topic,
)
from earmark.messages.common import topic
from earmark.messages.verifier import Verifier
from earmark.mqtt.connection import RETAIN_INTERVAL_S, Connection, Incoming
from earmark.remote.changes import apply_settings
from earmark.remote.models import ModelSwitcher
from earmark.remote.probation import ProbationTimer
from earmark.settings.owner import SettingsOwner
from earmark.support.clock import uptime_s

_log = logging.getLogger(__name__)

_TIMER_S = 1.0  # while there is a download or a probation to look after
_MAX_REPORTS = 8
_MAX_WAITING = 100


class Receiver(Sink):
    """Checks each command, fetches its model, applies it and publishes the outcome."""

    def __init__(
        self, link: Link, verifier: Verifier, settings: SettingsOwner, probation: ProbationTimer
    ) -> None:
        self._link, self._verifier = link, verifier
        self._settings, self._probation = settings, probation
        self._kinds = {command_topic(t, kind): kind for t in settings.targets for kind in KINDS}
        self._chunk_topics = tuple(chunk_topic(target, "") for target in settings.targets)
        self._reports = {kind: ReportQueue(topic(link.device, f"change/{kind}")) for kind in KINDS}
        self._waiting: deque[Incoming] = deque()
        self._overflowed = False
        self._models = ModelSwitcher(settings)
        self._news = threading.Event()
        # When a model fails, another target's may be next.
        settings.subscribe(lambda _: self._news.set())
        threading.Thread(target=self._run, name="remote", daemon=True).start()

    def work(self, heard_until: HeardUntil) -> None:
        owed = 0
        if (connection := self._link.connection) and self._link.has_changed:
            self._begin_on(connection)
        for message in self._link.messages:
            self._receive(message)
        if connection and not connection.closed.is_set():
            owed = self._publish_reports(connection)
            if self._overflowed and not self._waiting:
                # The broker then repeats the last commands, which a flood may have crowded out.
                self._overflowed = False
                connection.subscribe(*self._kinds)
        self.backlog = Backlog(other_messages=owed)
        self.due_at_s = 0 if owed or self._overflowed else math.inf

    def _begin_on(self, connection: Connection) -> None:
        connection.subscribe(*self._kinds)
        self._settings.unsent.clear()
        for kind in KINDS:
            if report := self._settings.state.reports.get(kind):
                self._reports[kind].put(report)
        # Its groups may have changed since the last run, and the broker may have no command for it.
        self._news.set()

    def _receive(self, message: Incoming) -> None:
        if not (message.topic in self._kinds or message.topic.startswith(self._chunk_topics)):
            return
        if len(self._waiting) < _MAX_WAITING:
            self._waiting.append(message)
        else:
            self._overflowed = True
        self._news.set()

    def _publish_reports(self, connection: Connection) -> int:
        """Return how many still wait."""
        while self._settings.unsent:
            kind, report = self._settings.unsent.popleft()
            self._reports[kind].put(report)
        for queue in self._reports.values():
            queue.publish(connection)
        return sum(map(len, self._reports.values()))

    def _run(self) -> None:
        while True:
            has_timer = self._models.download or self._settings.state.probation
            self._news.wait(_TIMER_S if has_timer else None)
            self._news.clear()
            try:
                while self._waiting:
                    self._take(self._waiting.popleft())
                connection = self._link.connection
                is_open = connection and not connection.closed.is_set()
                self._models.advance(connection if is_open else None)
                self._probation.check()
            except Exception:
                # The next command may be the one that puts things right.
                _log.exception("A remote change failed")

    def _take(self, message: Incoming) -> None:
        if not (kind := self._kinds.get(message.topic)):
            self._models.take_chunk(message)
            return
        if not message.payload:
            return
        try:
            command = self._verifier.open(message.topic, message.payload)
        except ValueError as error:
            self._settings.report(kind, None, "rejected", f"{error}.")
            return
        state = self._settings.state
        seen = state.sequences.get(message.topic, 0)
        if command.sequence < seen:
            self._settings.report(kind, command, "rejected", "It is older than one already taken.")
            return
        self._models.try_again()
        # The broker repeats the last ones at each connection. Earlier releases kept no copy.
        if kind == "model" and (command.sequence > seen or message.topic not in state.commands):
            self._models.take(command)
        elif command.sequence > seen:
            self._take_settings(message.topic, command)

    def _take_settings(self, name: str, command: Command | Envelope) -> None:
        settings = self._settings
        try:
            apply_settings(settings, command)
        except DeliveryError as error:
            # The disk's fault, so the command is tried again at the next connection.
            settings.report("settings", command, "rejected", str(error))
        except Exception as error:
            why = str(error) if isinstance(error, EarmarkError) else f"It raised {error!r}."
            with settings.lock:
                settings.report("settings", command, "rejected", why)
                settings.record(sequences=settings.state.sequences | {name: command.sequence})


class ReportQueue:
    """One topic's reports, each in turn, since each may have an operator waiting for it."""

    def __init__(self, topic: str) -> None:
        self._topic = topic
        self._waiting: deque[ChangeMessage] = deque(maxlen=_MAX_REPORTS)
        self._next_at_s = 0.0

    def __len__(self) -> int:
        return len(self._waiting)

    def put(self, report: ChangeMessage) -> None:
        if report in self._waiting:
            self._waiting.remove(report)
        self._waiting.append(report)

    def publish(self, connection: Connection) -> None:
        if self._waiting and uptime_s() >= self._next_at_s:
            # The interval also bounds what strangers' commands cost.
            self._next_at_s = uptime_s() + RETAIN_INTERVAL_S
            connection.publish(self._topic, msgspec.json.encode(self._waiting.popleft()), True)
