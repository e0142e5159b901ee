"""Sends the clips that are owed to the companion host, whenever no event is waiting."""

from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

import msgspec

from earmark.audio.convert import read_all
from earmark.config.schema import ClipsConfig
from earmark.delivery.clip_receipts import ClipReceipts
from earmark.delivery.clip_sender import ClipSender, Transfer
from earmark.delivery.clip_store import FOLDER_NAME as CLIPS_FOLDER
from earmark.delivery.owed_clips import OwedClip, OwedClips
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
from earmark.mqtt.connection import Connection, Incoming
from earmark.recordings.flac import ClipAudio, encode_flac

_SMALL_RATE_HZ = 16_000
_ENVELOPE_BYTES = 400


class Uploader(ConnectionPlugin):
    """Packs and sends one clip at a time. With `asks_for_receipts` it then follows each up."""

    subscriptions = DEVICE_SUBSCRIPTIONS

    def __init__(
        self,
        device: str,
        state_dir: Path,
        config: ClipsConfig,
        asks_for_receipts: bool,
        wake: Callable[[], None],
    ) -> None:
        self._host_topic, self._state_dir, self._config = host_topic(device), state_dir, config
        self._wake, self._classes = wake, set(config.send)
        self.clips = OwedClips(state_dir)
        self._receipts = ClipReceipts(device, self.clips) if asks_for_receipts else None
        self._sender = ClipSender(device, config.send_whole)
        # Shrinking a long clip takes seconds on a small board, which events must not wait for.
        self._packer = ThreadPoolExecutor(1, "clip-packer")
        self._packing: Future[bytes] | None = None
        self._clip: OwedClip | None = None  # the one that is being packed or sent

    @property
    def owed(self) -> int:
        """With the parts that are left, so that a slow clip is seen to make progress."""
        transfer = self._sender.transfer
        left_bytes = len(transfer.payload) - transfer.sent_bytes if transfer else 0
        return self.clips.count("waiting") + left_bytes // MIN_PART_BYTES

    def choose(self, sent: Sequence[str]) -> None:
        self._classes.update(sent)

    def hear(self, queued: QueuedEvent) -> None:
        if queued.clip and queued.label in self._classes:
            self.clips.add(queued, queued.clip)
            self._turn_to_oldest()

    def connected(self, connection: Connection) -> None:
        self._sender.lose_message()
        if self._receipts:
            self._receipts.ask_soon()
        if self._receipts or not self._config.send_whole:
            connection.subscribe(self._host_topic)

    def receive(self, message: Incoming) -> None:
        if message.topic != self._host_topic:
            return
        try:
            host = msgspec.json.decode(message.payload, type=HostMessage)
        except (ValueError, RecursionError, msgspec.MsgspecError):
            host = HostMessage(clip_parts=False)
        self._sender.note_host(host.clip_parts)
        if self._receipts and host.receipt:
            self.clips.has_host = True
            self._receipts.take(host.receipt)

    def work(self, connection: Connection, events_waiting: bool) -> None:
        sender = self._sender
        if self._clip and sender.is_finished(connection):
            if self._receipts:
                self.clips.move(self._clip, "sent")
            else:
                self.clips.forget(self._clip)
            self._leave_clip()
        self._turn_to_oldest()
        if (clip := self._clip) and not events_waiting and connection.allowance(1) > 0:
            try:
                if not sender.transfer and (transfer := self._next_transfer(connection, clip)):
                    sender.begin(transfer)
                sender.send(connection)
            except EarmarkError as error:
                self.clips.give_up(clip, str(error))
                self._leave_clip()
                self._wake()
        if self._receipts and not events_waiting:
            self._receipts.work(connection)
        self.problem = sender.problem

    def answered(self, message_id: int, refusal: str | None) -> None:
        self._sender.answered(message_id, refusal)

    def _turn_to_oldest(self) -> None:
        oldest = next(iter(self.clips.oldest("waiting", 1)), None)
        if oldest is not self._clip:
            self._leave_clip()
            self._clip = oldest

    def _leave_clip(self) -> None:
        self._sender.drop_clip()
        self._packing = self._clip = None

    def _next_transfer(self, connection: Connection, clip: OwedClip) -> Transfer | None:
        """None until the clip is packed."""
        if not self._packing:
            room_bytes = connection.max_packet_bytes - _ENVELOPE_BYTES
            limit_bytes = min(1_000 * self._config.send_max_kb, room_bytes)
            self._packing = self._packer.submit(self._payload, clip.header_path, limit_bytes)
            self._packing.add_done_callback(lambda _: self._wake())
        return Transfer(self._packing.result()) if self._packing.done() else None

    def _payload(self, note: Path, limit_bytes: int) -> bytes:
        from earmark.recordings.file import FileSource

        clip = self._state_dir / CLIPS_FOLDER / f"{note.stem}.flac"
        try:
            header = msgspec.json.decode(note.read_bytes(), type=ClipHeader)
            payload = pack_clip(header, clip.read_bytes())
        except (OSError, ValueError, msgspec.MsgspecError):
            cause = "It was deleted or damaged while it waited"
            raise DeliveryError(cause, "Check clips.max_total_mb and the disk.") from None
        if header.label not in self._classes:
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
