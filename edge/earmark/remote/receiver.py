"""Takes commands and a model's chunks from the broker, on a thread of its own."""

import logging
import threading
from dataclasses import dataclass, field

import msgspec

from earmark.delivery.messages import topic
from earmark.delivery.mqtt import Connection, Incoming, Intake
from earmark.delivery.riders import Rider
from earmark.errors import EarmarkError
from earmark.remote.changes import Changes
from earmark.remote.commands import (
    KINDS,
    ChangeMessage,
    Command,
    Kind,
    Verifier,
    chunk_digest,
    chunk_topic,
    command_topic,
)

_log = logging.getLogger(__name__)

_TICK_S = 5.0


@dataclass
class _Transfer:
    command: Command
    digests: dict[str, str]  # by topic, in order
    chunks: dict[str, bytes] = field(default_factory=dict)


class Receiver(Rider):
    intake = Intake(max_packet_bytes=2**17)

    def __init__(
        self, device: str, verifier: Verifier, changes: Changes, wake: threading.Event
    ) -> None:
        self._device, self._verifier, self._changes = device, verifier, changes
        self._kinds = {command_topic(t, kind): kind for t in changes.targets for kind in KINDS}
        self._connection: Connection | None = None
        self._published: dict[str, ChangeMessage] = {}
        self._transfer: _Transfer | None = None
        # Settings that were refused, which the next model may make right.
        self._deferred: dict[str, Command] = {}
        self._news = threading.Event()
        changes.on_report = wake.set
        threading.Thread(target=self._run, name="remote", daemon=True).start()

    def connected(self, connection: Connection) -> None:
        self._connection, self._published = connection, {}
        connection.subscribe(*self._kinds)

    def work(self, connection: Connection, events_waiting: bool) -> None:
        if connection.inbox:
            self._news.set()
        for kind, report in self._changes.state.reports.items():
            if self._published.get(kind) != report:
                self._published[kind] = report
                connection.publish(
                    topic(self._device, f"change/{kind}"), msgspec.json.encode(report), True
                )

    def _run(self) -> None:
        while True:
            self._news.wait(_TICK_S)
            self._news.clear()
            self._changes.end_probation()
            while (connection := self._connection) and connection.inbox:
                message = connection.inbox.popleft()
                try:
                    self._take(connection, message)
                except Exception:
                    # The next command may be the one that puts things right.
                    _log.exception("A remote change failed")
                connection.acknowledge(message)

    def _take(self, connection: Connection, message: Incoming) -> None:
        if self._transfer and message.topic in self._transfer.digests:
            self._take_chunk(connection, self._transfer, message)
        elif (kind := self._kinds.get(message.topic)) and message.payload:
            try:
                command = self._verifier.open(message.topic, message.payload)
            except ValueError as error:
                self._changes.report(kind, None, "rejected", f"{error}.")
                return
            if self._is_new(kind, message.topic, command):
                self._begin(connection, command) if command.model else self._configure(command)

    def _is_new(self, kind: Kind, name: str, command: Command) -> bool:
        seen = self._changes.state.sequences
        if command.sequence < seen.get(name, 0):
            self._changes.report(kind, command, "rejected", "It is older than one already taken.")
        # The broker repeats the last ones at each connection. Of models, only the newest counts.
        rivals = [seen.get(name, 0)]
        if kind == "model":
            rivals += [sequence for each, sequence in seen.items() if each.endswith("/model")]
            rivals += [self._transfer.command.sequence - 1] if self._transfer else []
        return command.sequence > max(rivals)

    def _configure(self, command: Command) -> None:
        assert command.settings is not None
        self._deferred.pop(command.target, None)
        try:
            self._changes.apply_settings(command, command.settings)
        except EarmarkError as error:
            self._deferred[command.target] = command
            self._changes.report("settings", command, "rejected", str(error))

    def _begin(self, connection: Connection, command: Command) -> None:
        assert command.model
        if self._transfer and self._transfer.command.target != command.target:
            connection.unsubscribe(chunk_topic(self._transfer.command.target, "+"))
        if not self._transfer or self._transfer.command != command:
            digests = enumerate(command.model.chunk_digests)
            self._transfer = _Transfer(
                command, {chunk_topic(command.target, n): d for n, d in digests}
            )
        self._changes.report("model", command, "receiving", command.model.name)
        connection.subscribe(chunk_topic(command.target, "+"))

    def _take_chunk(self, connection: Connection, transfer: _Transfer, message: Incoming) -> None:
        command = transfer.command
        if chunk_digest(message.payload) != transfer.digests[message.topic]:
            # It goes on waiting, since the right one may yet come.
            self._changes.report(
                "model", command, "rejected", "A part is not the one that was signed."
            )
            return
        transfer.chunks[message.topic] = message.payload
        if len(transfer.chunks) < len(transfer.digests):
            return
        self._transfer = None
        connection.unsubscribe(chunk_topic(command.target, "+"))
        try:
            self._changes.apply_model(
                command, b"".join(transfer.chunks[name] for name in transfer.digests)
            )
        except EarmarkError as error:
            self._changes.report("model", command, "rejected", str(error))
            return
        for deferred in list(self._deferred.values()):
            self._configure(deferred)
