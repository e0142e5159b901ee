"""Checks the operator's signature on a command."""

import base64

import msgspec

from earmark.errors import SettingError
from earmark.messages.commands import CONTEXT, Command, Envelope, command_topic
from earmark.support.extras import needs_extra


class _Shape(msgspec.Struct):
    stand_ins: object = None  # only an envelope has them


class Verifier:
    """Opens the commands that one operator's key has signed."""

    def __init__(self, public_key: str) -> None:
        with needs_extra("remote", "Remote change"):
            from cryptography.exceptions import InvalidSignature
            from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PublicKey
        self._invalid = InvalidSignature
        try:
            raw = base64.b64decode(public_key.strip(), validate=True)
            self._key = Ed25519PublicKey.from_public_bytes(raw)
        except ValueError:
            fix = "Copy the line that `earmark fleet keygen` printed."
            raise SettingError("remote.public_key is not an Ed25519 public key", fix) from None

    def signed_body(self, payload: bytes, context: bytes = CONTEXT) -> bytes:
        signature, _, body = payload.partition(b"\n")
        try:
            self._key.verify(base64.b64decode(signature, validate=True), context + body)
        except (self._invalid, ValueError):
            raise ValueError("It is not signed with the operator's key") from None
        return body

    def open(self, topic: str, payload: bytes) -> Command | Envelope:
        """Raises ValueError, saying why not. Nothing is parsed before its signature holds."""
        body = self.signed_body(payload)
        command: Command | Envelope
        try:
            if msgspec.json.decode(body, type=_Shape).stand_ins is None:
                command = msgspec.json.decode(body, type=Command)
            else:
                command = msgspec.json.decode(body, type=Envelope)
        except msgspec.MsgspecError as error:
            raise ValueError(f"This version of Earmark does not accept it: {error}") from None
        if topic != command_topic(command.target, command.kind):
            raise ValueError(f"It was signed for {command.target}'s {command.kind}")
        return command
