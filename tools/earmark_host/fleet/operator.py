"""The operator's side of a remote change: the key, and signed commands left with the broker."""

import base64
import os
import threading
import time
import uuid
from collections.abc import Mapping
from pathlib import Path

import msgspec
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from earmark.delivery.broker import Broker
from earmark.delivery.messages import topic
from earmark.delivery.mqtt import Dialler, topic_refusal
from earmark.errors import DeliveryError, ModelError, SettingError
from earmark.formats.text import read_text
from earmark.inference.store import Model
from earmark.remote import commands
from earmark.remote.commands import ChangeMessage, Command, Kind, Manifest, Settings, Verifier
from earmark.remote.state import merged_rules
from earmark.uptime import uptime_s

_ANSWER_S = 30.0


class Signer:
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

    def __init__(self, broker: Broker, signer: Signer, target: str) -> None:
        self._broker, self._signer, self._target = broker, signer, target
        self._news = threading.Event()
        dialler = Dialler(broker, f"earmark-operator-{uuid.uuid4().hex[:8]}", None, self._news.set)
        self._connection = dialler.connect()

    def configure(self, change: Settings, reset: bool) -> Command:
        """It carries the target's earlier changes too, since a device may have missed those."""
        last = self._last("settings")
        before = last.settings if last and last.settings and not reset else Settings()
        settings = Settings(
            before.classes if change.classes is None else change.classes,
            merged_rules(before.rules, change.rules),
            change.hours or before.hours,
        )
        return self._send(Command(target=self._target, sequence=_after(last), settings=settings))

    def deploy(self, name: str, chunks: list[bytes]) -> Command:
        last = self._last("model")
        stale = max(0, len(last.model.chunk_digests) - len(chunks)) if last and last.model else 0
        self._publish(
            {commands.chunk_topic(self._target, n): c for n, c in enumerate(chunks + [b""] * stale)}
        )
        manifest = Manifest(name, tuple(map(commands.chunk_digest, chunks)))
        return self._send(Command(target=self._target, sequence=_after(last), model=manifest))

    def _last(self, kind: Kind) -> Command | None:
        name, connection = commands.command_topic(self._target, kind), self._connection
        # The broker answers in order, so by the second answer any retained message has come.
        for each in (name, commands.command_topic(self._target, "none")):
            connection.subscribed.clear()
            connection.subscribe(each)
            if not connection.subscribed.wait(_ANSWER_S):
                raise DeliveryError(f"The broker {self._broker} does not answer", "See its log.")
        for message in connection.inbox:
            try:
                return Verifier(self._signer.public_key).open(name, message.payload)
            except ValueError:
                continue
        return None

    def _send(self, command: Command) -> Command:
        payload = self._signer.sign(command)
        if len(payload) > commands.MAX_COMMAND_BYTES:
            raise SettingError("The change is too large to send", "Use --reset, and fewer rules.")
        self._publish({commands.command_topic(self._target, command.kind): payload})
        return command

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

    def outcomes(self, command: Command, wait_s: float) -> dict[str, ChangeMessage]:
        """By device. One device's last word ends the wait, but a group's size is not known."""
        kind, _, name = self._target.partition("/")
        connection, deadline_s = self._connection, uptime_s() + wait_s
        connection.subscribe(topic(name if kind == "device" else "+", f"change/{command.kind}"))
        reports: dict[str, ChangeMessage] = {}
        while (left_s := deadline_s - uptime_s()) > 0 and not connection.closed.is_set():
            self._news.clear()
            if not connection.inbox:
                self._news.wait(left_s)
                continue
            message = connection.inbox.popleft()
            connection.acknowledge(message)
            try:
                report = msgspec.json.decode(message.payload, type=ChangeMessage)
            except (ValueError, msgspec.MsgspecError):
                continue
            # A device with another key cannot say which command it refused.
            unread = report.sequence is None and not message.retained
            if unread or (report.target, report.sequence) == (command.target, command.sequence):
                reports[message.topic.split("/")[1]] = report
                if kind == "device" and report.outcome != "receiving":
                    break
        return reports

    def close(self) -> None:
        self._connection.close()


def _after(last: Command | None) -> int:
    """The time in ms, which keeps rising even if the broker forgets."""
    return max(round(1_000 * time.time()), last.sequence + 1 if last else 1)
