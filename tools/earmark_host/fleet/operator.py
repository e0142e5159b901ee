"""The operator's side of a remote change: the key, and signed commands left with the broker."""

import base64
import hashlib
import logging
import os
import threading
import time
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

import msgspec
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from msgspec.structs import replace

from earmark.config.rules import merged_changes
from earmark.errors import DeliveryError, ModelError, SettingError
from earmark.inference.store import Model
from earmark.messages import commands
from earmark.messages.commands import (
    ChangeMessage,
    Command,
    Kind,
    Manifest,
    Settings,
    flatten,
    unflatten,
)
from earmark.messages.common import topic
from earmark.messages.settings import MAX_LISTED
from earmark.messages.verifier import Verifier
from earmark.mqtt.broker import Broker
from earmark.mqtt.connection import Connector, Incoming, topic_refusal
from earmark.support.clock import uptime_s
from earmark.support.files import write_atomically
from earmark.support.state_dir import user_state_dir
from earmark.tables.text import read_text
from earmark_host.fleet.roster import Reports, Roster

_log = logging.getLogger(__name__)

_ANSWER_S = 30.0
# Nothing marks the end of the retained messages, and not every broker sends them in order.
_QUIET_S = 1.0


class Signer:
    """The operator's private key."""

    def __init__(self, key: Ed25519PrivateKey) -> None:
        self._key = key
        self.public_key = base64.b64encode(key.public_key().public_bytes_raw()).decode()

    @classmethod
    def create(cls, path: Path) -> "Signer":
        key = Ed25519PrivateKey.generate()
        form = (
            serialization.Encoding.PEM,
            serialization.PrivateFormat.PKCS8,
            serialization.NoEncryption(),
        )
        try:
            with os.fdopen(
                os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb"
            ) as file:
                file.write(key.private_bytes(*form))
        except OSError as error:
            fix = "Give a new file's name. A key is never replaced: devices would trust no other."
            raise DeliveryError(f"Cannot create {path}: {error.strerror}", fix) from error
        return cls(key)

    @classmethod
    def load(cls, path: Path) -> "Signer":
        try:
            key = serialization.load_pem_private_key(read_text(path, 2**20).encode(), None)
        except (ValueError, TypeError, UnsupportedAlgorithm):
            key = None
        if not isinstance(key, Ed25519PrivateKey):
            cause = f"{path} is not an Ed25519 private key without a passphrase"
            raise SettingError(cause, "Give the file that `earmark fleet keygen` wrote.")
        return cls(key)

    def sign(self, command: object) -> bytes:
        body = msgspec.json.encode(command)
        return base64.b64encode(self._key.sign(commands.CONTEXT + body)) + b"\n" + body


def split_model(model: Model) -> list[bytes]:
    bundle = model.card.to_json() + b"\0" + model.content
    if len(bundle) > (limit := commands.CHUNK_BYTES * commands.MAX_CHUNKS):
        raise ModelError(
            f"The model is over {limit // 10**6} MB", "Copy it to the devices instead."
        )
    return [
        bundle[at : at + commands.CHUNK_BYTES] for at in range(0, len(bundle), commands.CHUNK_BYTES)
    ]


class Operator:
    """Commands are retained, so that a device which is away finds the last one when it is back."""

    def __init__(self, broker: Broker, signer: Signer, targets: Sequence[str]) -> None:
        self._broker, self._signer, self._targets = broker, signer, targets
        kind, _, name = targets[0].partition("/")
        self._devices = name if kind == "device" and len(targets) == 1 else "+"
        self._news = threading.Event()
        connector = Connector(
            broker, f"earmark-operator-{uuid.uuid4().hex[:8]}", None, self._news.set
        )
        self._connection = connector.connect()
        self._changed: set[str] | None = None  # the settings named in this change, by name
        self.rosters = {target: Roster(target) for target in targets}

    def configure(self, change: Settings, reset: bool) -> list[Command]:
        """Each carries its target's earlier changes too, since a device may have missed those."""
        named, new = flatten(change), []
        self._changed = None if reset else set(named)
        for target in self._targets:
            known = filter(None, (self._last(target, "settings"), self._last_sent(target)))
            last = max(known, key=lambda command: command.sequence, default=None)
            before = last.settings if last and last.settings and not reset else Settings()
            rules = merged_changes(before.rules, change.rules)
            settings = replace(unflatten(flatten(before) | named), rules=rules)
            new.append(Command(target=target, sequence=_after(last), settings=settings))
        self._send(new)
        try:
            for command in new:
                write_atomically(self._copy_path(command.target), self._signer.sign(command))
        except DeliveryError as error:
            _log.warning("The change is sent, but only the broker has a copy. %s", error)
        return new

    def _copy_path(self, target: str) -> Path:
        mark = f"{self._signer.public_key} {self._broker} {target}".encode()
        return user_state_dir() / ".sent-settings" / hashlib.sha256(mark).hexdigest()[:32]

    def _last_sent(self, target: str) -> Command | None:
        """A broker that crashed may have forgotten it, and the next change would then undo it."""
        name = commands.command_topic(target, "settings")
        try:
            return Verifier(self._signer.public_key).open(
                name, self._copy_path(target).read_bytes()
            )
        except (OSError, ValueError):
            return None

    def deploy(self, name: str, chunks: list[bytes]) -> list[Command]:
        manifest, new = Manifest(name, tuple(map(commands.chunk_digest, chunks))), []
        for target in self._targets:
            last = self._last(target, "model")
            stale = len(last.model.chunk_digests) - len(chunks) if last and last.model else 0
            self._publish(
                {commands.chunk_topic(target, n): c for n, c in enumerate(chunks + [b""] * stale)}
            )
            new.append(Command(target=target, sequence=_after(last), model=manifest))
        return self._send(new)

    def _subscribe(self, *topics: str) -> None:
        self._connection.subscribe(*topics)
        if not self._connection.subscribed.wait(_ANSWER_S):
            raise DeliveryError(f"The broker {self._broker} does not answer", "See its log.")

    def _messages(self, wait_s: float) -> Iterator[Incoming | None]:
        """What comes within that time, and None each time that no retained one has for a while."""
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
                self._news.wait(left_s)

    def _last(self, target: str, kind: Kind) -> Command | None:
        name, marker = (commands.command_topic(target, leaf) for leaf in (kind, "none"))
        # From a broker that keeps order, all of a retained message has come by the second answer.
        for each in (name, marker):
            self._subscribe(each)
        try:
            for message in self._messages(_ANSWER_S):
                if message is None:
                    break
                if message.topic == name:
                    with suppress(ValueError):
                        return Verifier(self._signer.public_key).open(name, message.payload)
            return None
        finally:
            for each in (name, marker):
                self._connection.unsubscribe(each)

    def _send(self, new: list[Command]) -> list[Command]:
        payloads = {commands.command_topic(x.target, x.kind): self._signer.sign(x) for x in new}
        if max(map(len, payloads.values())) > commands.MAX_COMMAND_BYTES:
            raise SettingError("The change is too large to send", "Use --reset, and fewer rules.")
        # First, since a device's next report would replace its answer to this change.
        self._subscribe(topic(self._devices, f"change/{new[0].kind}"))
        self._publish(payloads)
        return new

    def _publish(self, payloads: Mapping[str, bytes]) -> None:
        connection = self._connection
        waiting = {
            connection.publish(name, payload, True): name for name, payload in payloads.items()
        }
        while waiting:
            self._news.clear()
            if connection.acknowledgements:
                message_id, refusal = connection.acknowledgements.popleft()
                name = waiting.pop(message_id)
                if refusal:
                    raise topic_refusal(self._broker, name, refusal)
            elif connection.closed.is_set() or not self._news.wait(_ANSWER_S):
                raise DeliveryError(f"Lost the broker {self._broker}", "Run the command again.")

    def outcomes(self, sent: Sequence[Command], wait_s: float) -> dict[str, Reports]:
        """By target. The wait ends when all that are online have given their last word."""
        reports: dict[str, Reports] = {command.target: {} for command in sent}
        if not wait_s:
            return reports
        # Every device's status, even for one device, to suggest a name in place of a wrong one.
        names = [topic("+", "status"), *(topic(self._devices, x) for x in ("status", "health"))]
        self._subscribe(*dict.fromkeys(names))
        has_group = any(target.startswith("group/") for target in reports)
        for message in self._messages(wait_s):
            if message:
                for command in sent:
                    self.rosters[command.target].note(message)
                    if report := self._answer_to(command, message):
                        reports[command.target][message.topic.split("/")[1]] = report
            # A group's members are known only once the retained messages have ended.
            if not (message and has_group) and all(
                self.rosters[target].has_answered(each) for target, each in reports.items()
            ):
                break
        return reports

    def _answer_to(self, command: Command, message: Incoming) -> ChangeMessage | None:
        if not message.topic.endswith(f"/change/{command.kind}"):
            return None
        try:
            report = msgspec.json.decode(message.payload, type=ChangeMessage)
        except (ValueError, RecursionError, msgspec.MsgspecError):
            return None
        # A device with another key cannot say which command it refused.
        if report.sequence is None and not message.retained:
            is_meant = message.topic.split("/")[1] in self.rosters[command.target].candidates()
            return report if is_meant or len(self.rosters) == 1 else None
        if (report.target, report.sequence) != (command.target, command.sequence):
            return None
        if not 0 < len(report.rejected) < MAX_LISTED:
            return report
        # A device that was away cannot tell this change's settings from those of earlier ones.
        if self._changed is None or self._changed & set(report.rejected):
            return replace(report, outcome="rejected")
        if report.outcome == "rejected":
            return replace(report, outcome="applied", detail=f"Still rejected: {report.detail}")
        return report

    def close(self) -> None:
        self._connection.close()


def _after(last: Command | None) -> int:
    """The time in ms, which keeps rising even if the broker forgets."""
    return max(round(1_000 * time.time()), last.sequence + 1 if last else 1)
