"""The saved clips that are owed to the companion host. They go whenever no event is waiting."""

import contextlib
import logging
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

import msgspec
from msgspec import UNSET

from earmark.audio.convert import read_all
from earmark.config.schema import ClipsConfig
from earmark.delivery.clip_sender import ClipSender, Transfer
from earmark.delivery.clip_store import FOLDER_NAME as CLIPS_FOLDER
from earmark.delivery.clip_store import ClipAudio, encode_flac
from earmark.delivery.mqtt import Connection, Incoming
from earmark.delivery.plugins import DEVICE_SUBSCRIPTIONS, ConnectionPlugin
from earmark.delivery.queued_event import QueuedEvent
from earmark.errors import DeliveryError, EarmarkError
from earmark.messages.clips import (
    MIN_PART_BYTES,
    ClipHeader,
    HostMessage,
    host_topic,
    pack_clip,
)
from earmark.support.files import write_atomically

_log = logging.getLogger(__name__)

FOLDER_NAME = "outgoing"
MAX_WAITING = 10_000
_SMALL_RATE_HZ = 16_000
_ENVELOPE_BYTES = 400


class Uploader(ConnectionPlugin):
    """A clip that is owed has a file of its header in `outgoing`, so it outlives a power cut."""

    subscriptions = DEVICE_SUBSCRIPTIONS

    def __init__(
        self,
        device: str,
        state_dir: Path,
        config: ClipsConfig,
        wake: Callable[[], None] = lambda: None,
    ) -> None:
        self._host_topic, self._state_dir, self._config = host_topic(device), state_dir, config
        self._folder, self._wake = state_dir / FOLDER_NAME, wake
        self._waiting = deque(sorted(self._folder.glob("[0-9]*.json")))
        self._sender = ClipSender(device, config.send_whole)
        # Shrinking a long clip takes seconds on a small board, which events must not wait for.
        self._packer = ThreadPoolExecutor(1, "clip-packer")
        self._packing: Future[bytes] | None = None
        self._last_loss = ""

    @property
    def owed(self) -> int:
        """With the parts that are left, so that a slow clip is seen to make progress."""
        transfer = self._sender.transfer
        left_bytes = len(transfer.payload) - transfer.sent_bytes if transfer else 0
        return len(self._waiting) + left_bytes // MIN_PART_BYTES

    def hear(self, queued: QueuedEvent) -> None:
        if not queued.clip or queued.label not in self._config.send:
            return
        note = self._folder / f"{Path(queued.clip).stem}.json"
        try:
            header = ClipHeader(id=queued.id, label=queued.label, input=queued.input or UNSET)
            write_atomically(note, msgspec.json.encode(header))
        except EarmarkError:
            self.lost += 1
            return
        self._waiting.append(note)
        if len(self._waiting) > MAX_WAITING:
            self._give_up(f"Over {MAX_WAITING} are waiting.")

    def connected(self, connection: Connection) -> None:
        self._sender.lose_message()
        if not self._config.send_whole:
            connection.subscribe(self._host_topic)

    def receive(self, message: Incoming) -> None:
        if message.topic == self._host_topic:
            try:
                takes_parts = msgspec.json.decode(message.payload, type=HostMessage).clip_parts
            except (ValueError, RecursionError, msgspec.MsgspecError):
                takes_parts = False
            self._sender.note_host(takes_parts)

    def work(self, connection: Connection, events_waiting: bool) -> None:
        sender = self._sender
        if sender.is_finished(connection):
            self._last_loss = ""
            self._remove_first()
        if self._waiting and not events_waiting and connection.allowance(1) > 0:
            try:
                if not sender.transfer and (transfer := self._next_transfer(connection)):
                    sender.begin(transfer)
                sender.send(connection)
            except EarmarkError as error:
                self._give_up(str(error))
                self._wake()
        self.problem = sender.problem

    def answered(self, message_id: int, refusal: str | None) -> None:
        self._sender.answered(message_id, refusal)

    def _give_up(self, why: str) -> None:
        self.lost += 1
        if why != self._last_loss:
            _log.warning("Gave up sending a clip. %s", why)
        self._last_loss = why
        self._remove_first()

    def _remove_first(self) -> None:
        self._sender.drop_clip()
        self._packing = None
        with contextlib.suppress(OSError):
            self._waiting.popleft().unlink()

    def _next_transfer(self, connection: Connection) -> Transfer | None:
        """None until the clip is packed."""
        if not self._packing:
            room_bytes = connection.max_packet_bytes - _ENVELOPE_BYTES
            limit_bytes = min(1_000 * self._config.send_max_kb, room_bytes)
            self._packing = self._packer.submit(self._payload, self._waiting[0], limit_bytes)
            self._packing.add_done_callback(lambda _: self._wake())
        return Transfer(self._packing.result()) if self._packing.done() else None

    def _payload(self, note: Path, limit_bytes: int) -> bytes:
        from earmark.audio.file import FileSource

        clip = self._state_dir / CLIPS_FOLDER / f"{note.stem}.flac"
        try:
            header = msgspec.json.decode(note.read_bytes(), type=ClipHeader)
            payload = pack_clip(header, clip.read_bytes())
        except (OSError, ValueError, msgspec.MsgspecError):
            cause = "It was deleted or damaged while it waited"
            raise DeliveryError(cause, "Check clips.max_total_mb and the disk.") from None
        if header.label not in self._config.send:
            raise DeliveryError("Its class is no longer in clips.send", "It stays on the device.")
        if len(payload) > limit_bytes:
            # A lower rate first, and then only as much of the beginning as fits.
            samples = read_all(FileSource(clip), _SMALL_RATE_HZ)
            while len(payload) > limit_bytes and len(samples):
                payload = pack_clip(header, encode_flac(ClipAudio(samples, _SMALL_RATE_HZ)))
                samples = samples[: max(0, int(0.95 * len(samples) * limit_bytes / len(payload)))]
        if len(payload) > limit_bytes:
            raise DeliveryError("No audio fits the broker's largest message", "Raise that limit.")
        return payload
