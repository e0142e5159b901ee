"""Fetches a model's chunks to disk, so that a transfer outlives its connection and its process."""

import contextlib
import hashlib
import shutil
from itertools import islice
from pathlib import Path

from earmark.errors import DeliveryError, ModelError
from earmark.messages.commands import Command, chunk_digest, chunk_topic, kept_chunk_topic
from earmark.mqtt.connection import Connection, Incoming
from earmark.settings.stored import MAX_CRASHES
from earmark.support.backoff import Backoff
from earmark.support.clock import uptime_s
from earmark.support.files import write_atomically

FOLDER_NAME = "chunks-v1"
# With 21 targets of two topics each, this keeps within AWS IoT Core's 50 subscriptions.
_MAX_ASKED = 4
_QUICK_S = 1.0
_SECOND_LOOK_S = 3.0


class Download:
    """Subscribes to each missing chunk by its own topic, as a wildcard would bring them all.

    On a slow link it asks for one at a time, since acknowledgements queue behind the chunks.
    Files are named by content, so sending the same model again also carries on.
    """

    def __init__(self, command: Command, remote_folder: Path, is_stand_in: bool = False) -> None:
        assert command.model
        self.command, self._folder = command, remote_folder / FOLDER_NAME
        self._digests = command.model.chunk_digests
        self._tries = self._folder / f"tries-{command.sequence}"
        self._missing = {
            (
                kept_chunk_topic(command.target, command.model, number)
                if is_stand_in
                else chunk_topic(command.target, number)
            ): digest
            for number, digest in enumerate(self._digests)
            if self._read(digest) is None
        }
        self._connection: Connection | None = None
        self._asked: set[str] = set()
        self._wrong: set[str] = set()
        self._window, self._tidied = 1, False
        self._patience = Backoff(120, 3_600)
        self._progress_at_s = self._ask_again_at_s = 0.0

    @property
    def is_complete(self) -> bool:
        return not self._missing

    @property
    def progress(self) -> str:
        return f"{len(self._digests) - len(self._missing)} of {len(self._digests)} chunks"

    def ask(self, connection: Connection) -> None:
        now_s = uptime_s()
        if connection is not self._connection:
            self._connection, self._asked, self._window = connection, set(), 1
            self._patience.reset()
        elif now_s >= self._ask_again_at_s:
            self._asked = set()
        elif len(self._asked) >= self._window:
            return
        if wanted := [t for t in islice(self._missing, self._window) if t not in self._asked]:
            self._asked.update(wanted)
            self._progress_at_s, self._ask_again_at_s = now_s, now_s + self._patience.next_s()
            connection.subscribe(*wanted)

    def take(self, message: Incoming) -> bool:
        """False if the broker keeps giving a chunk other than the signed one."""
        name = message.topic
        if name not in self._missing or not message.payload:
            return True
        if chunk_digest(message.payload) != self._missing[name]:
            if name in self._wrong:
                return False
            # A broker that promises no order may still hold the last model's chunk.
            self._wrong.add(name)
            self._ask_again_at_s = uptime_s() + _SECOND_LOOK_S
            return True
        self._tidy()
        write_atomically(self._path(self._missing[name]), message.payload)
        del self._missing[name]
        self._window = _MAX_ASKED if uptime_s() - self._progress_at_s < _QUICK_S else 1
        self._patience.reset()
        self._asked.discard(name)
        if self._connection:
            self._connection.unsubscribe(name)
        return True

    def cancel(self) -> None:
        with contextlib.suppress(OSError):
            self._tries.unlink()
        while self._connection and self._asked:
            self._connection.unsubscribe(self._asked.pop())

    def bundle(self) -> bytes:
        """Each call is counted on disk, in case loading the model is what stops the device."""
        count = self._tries.stat().st_size if self._tries.exists() else 0
        if count >= MAX_CRASHES:
            cause = f"The device stopped {count} times while it tried the model"
            raise ModelError(cause, "It keeps its model.")
        write_atomically(self._tries, bytes(count + 1))
        chunks = [chunk for chunk in map(self._read, self._digests) if chunk is not None]
        if len(chunks) < len(self._digests):
            raise DeliveryError(f"A chunk in {self._folder} is damaged", "Check the card.")
        return b"".join(chunks)

    def discard(self) -> None:
        shutil.rmtree(self._folder, ignore_errors=True)

    def _path(self, digest: str) -> Path:
        return self._folder / hashlib.sha256(digest.encode()).hexdigest()[:32]

    def _read(self, digest: str) -> bytes | None:
        with contextlib.suppress(OSError):
            if chunk_digest(chunk := self._path(digest).read_bytes()) == digest:
                return chunk
        return None

    def _tidy(self) -> None:
        """Not before a chunk comes: after a restart an older command may be read first."""
        if not self._tidied:
            self._tidied = True
            with contextlib.suppress(OSError):
                for path in set(self._folder.iterdir()) - set(map(self._path, self._digests)):
                    path.unlink()
