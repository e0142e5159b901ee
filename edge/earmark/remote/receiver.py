"""Takes commands and a model's chunks from the broker, on a thread of its own."""

import logging
import threading
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from earmark.delivery.plugins import DEVICE_SUBSCRIPTIONS, ConnectionPlugin
from earmark.errors import DeliveryError, EarmarkError
from earmark.messages.commands import KINDS, Command, Kind, chunk_topic, command_topic
from earmark.messages.common import topic
from earmark.messages.verifier import Verifier
from earmark.mqtt.connection import Connection, Incoming
from earmark.remote.changes import Changes
from earmark.remote.download import Download
from earmark.remote.reports import ReportQueue

_log = logging.getLogger(__name__)

_TICK_S = 1.0
_MAX_WAITING = 100


class Receiver(ConnectionPlugin):
    """Checks each command, fetches its model, and hands it to `Changes`."""

    subscriptions = DEVICE_SUBSCRIPTIONS

    def __init__(self, device: str, verifier: Verifier, changes: Changes[Any]) -> None:
        self._verifier, self._changes = verifier, changes
        self._kinds = {command_topic(t, kind): kind for t in changes.targets for kind in KINDS}
        self._chunk_topics = tuple(chunk_topic(target, "") for target in changes.targets)
        self._reports = {kind: ReportQueue(topic(device, f"change/{kind}")) for kind in KINDS}
        self._connection: Connection | None = None
        self._waiting: deque[Incoming] = deque()
        self._overflowed = False
        self._download: Download | None = None
        self._news = threading.Event()
        threading.Thread(target=self._run, name="remote", daemon=True).start()

    @property
    def owed(self) -> int:
        if not self._connection or self._connection.closed.is_set():
            return 0
        return len(self._changes.unsent) + sum(map(len, self._reports.values()))

    def connected(self, connection: Connection) -> None:
        self._connection = connection
        connection.subscribe(*self._kinds)
        self._changes.unsent.clear()
        for kind in KINDS:
            if report := self._changes.state.reports.get(kind):
                self._reports[kind].put(report)

    def receive(self, message: Incoming) -> None:
        is_mine = message.topic in self._kinds or message.topic.startswith(self._chunk_topics)
        if not is_mine:
            return
        if len(self._waiting) < _MAX_WAITING:
            self._waiting.append(message)
        else:
            self._overflowed = True
        self._news.set()

    def work(self, connection: Connection, events_waiting: bool) -> None:
        while self._changes.unsent:
            kind, report = self._changes.unsent.popleft()
            self._reports[kind].put(report)
        for queue in self._reports.values():
            queue.publish(connection)
        if self._overflowed and not self._waiting:
            # The broker then repeats the last commands, which a flood may have crowded out.
            self._overflowed = False
            connection.subscribe(*self._kinds)

    def _run(self) -> None:
        while True:
            self._news.wait(_TICK_S)
            self._news.clear()
            try:
                self._changes.end_probation()
                while self._waiting:
                    self._take(self._waiting.popleft())
                if self._download:
                    self._advance(self._download)
            except Exception:
                # The next command may be the one that puts things right.
                _log.exception("A remote change failed")

    @contextmanager
    def _rejecting(self, command: Command) -> Iterator[None]:
        """Reports whatever goes wrong with a command, and ends its download."""
        try:
            yield
            return
        except DeliveryError as error:
            # The disk's fault, so the command is tried again at the next connection.
            self._changes.report(command.kind, command, "rejected", str(error))
        except Exception as error:
            expected = isinstance(error, EarmarkError)
            self._changes.reject(command, str(error) if expected else f"It raised {error!r}.")
            if command.model and self._download:
                self._download.discard()
        if command.model and self._download:
            self._download.cancel()
            self._download = None

    def _take(self, message: Incoming) -> None:
        if not (kind := self._kinds.get(message.topic)):
            if self._download:
                self._take_chunk(self._download, message)
        elif message.payload:
            try:
                command = self._verifier.open(message.topic, message.payload)
            except ValueError as error:
                self._changes.report(kind, None, "rejected", f"{error}.")
                return
            if not self._is_new(kind, message.topic, command):
                return
            with self._rejecting(command):
                if command.settings is None:
                    self._begin(command)
                else:
                    self._changes.apply_settings(command, command.settings)

    def _is_new(self, kind: Kind, name: str, command: Command) -> bool:
        seen = self._changes.state.sequences
        if command.sequence < seen.get(name, 0):
            self._changes.report(kind, command, "rejected", "It is older than one already taken.")
        # The broker repeats the last ones at each connection. Of models, only the newest counts.
        rivals = [seen.get(name, 0)]
        if kind == "model":
            rivals += [sequence for each, sequence in seen.items() if each.endswith("/model")]
            rivals += [self._download.command.sequence - 1] if self._download else []
        return command.sequence > max(rivals)

    def _begin(self, command: Command) -> None:
        assert command.model
        if not self._download or self._download.command != command:
            if self._download:
                self._download.cancel()
            self._download = Download(command, self._changes.folder)
        detail = f"{command.model.name}, {self._download.progress}"
        self._changes.report("model", command, "receiving", detail)

    def _take_chunk(self, download: Download, message: Incoming) -> None:
        with self._rejecting(download.command):
            if not download.take(message):
                # It goes on waiting, since the right one may yet come.
                why = "A part is not the one that was signed."
                self._changes.report("model", download.command, "rejected", why)

    def _advance(self, download: Download) -> None:
        if download.is_complete:
            with self._rejecting(download.command):
                self._changes.apply_model(download.command, download.bundle())
                download.discard()
                self._download = None
        elif self._connection and not self._connection.closed.is_set():
            download.ask(self._connection)
