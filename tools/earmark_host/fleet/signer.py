"""The operator's key, which signs remote changes."""

import base64
import os
from pathlib import Path

import msgspec
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from earmark.errors import DeliveryError, SettingError
from earmark.messages import commands
from earmark.tables.text import read_text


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

    def sign(self, command: object, context: bytes = commands.CONTEXT) -> bytes:
        body = msgspec.json.encode(command)
        return base64.b64encode(self._key.sign(context + body)) + b"\n" + body
