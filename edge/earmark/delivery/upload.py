"""Sends the clips that are owed to the companion host, whenever no event is waiting."""

import math
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

import msgspec

from earmark.audio.convert import read_all
from earmark.config.schema import ClipsConfig
from earmark.delivery.clip_receipts import ClipReceipts
from earmark.delivery.clip_sender import ClipSender, Transfer
from earmark.delivery.link import Link
from earmark.delivery.sinks import Backlog, HeardUntil, Selection, Sink, problems_among
from earmark.detection import Detection
from earmark.errors import DeliveryError, EarmarkError
from earmark.messages.clips import (
    MIN_PART_BYTES,
    ClipHeader,
    HostMessage,
    host_topic,
    pack_clip,
)
from earmark.mqtt.connection import Connection
from earmark.outbox.clips import OwedClip
from earmark.outbox.outbox import Outbox
from earmark.recordings.flac import ClipAudio, encode_flac

_SMALL_RATE_HZ = 16_000
_ENVELOPE_BYTES = 400


class Uploader(Sink):
    """Packs and sends one clip at a time. With receipts it then follows each up."""

    def __init__(self, link: Link, outbox: Outbox, state_dir: Path, config: ClipsConfig) -> None:
        self._link, self._outbox, self._clips = link, outbox, outbox.clips
        self._host_topic, self._state_dir, self._config = host_topic(link.device), state_dir, config
        self._classes = set(config.send)
        self._receipts = ClipReceipts(link.device, self._clips) if link.broker.receipts else None
        self._sender = ClipSender(link.device, config.send_whole)
        # Shrinking a long clip takes seconds on a small board, which events must not wait for.
        self._packer = ThreadPoolExecutor(1, "clip-packer")
        self._packing: Future[bytes] | None = None
        self._clip: OwedClip | None = None  # the one that is being packed or sent

    def select(self, selection: Selection) -> None:
        self._classes.update(selection.sent)

    def put(self, event: Detection) -> None:
        if event.clip and event.label in self._classes:
            self._clips.add(event, event.clip)
            self._turn_to_oldest()

    def work(self, heard_until: HeardUntil) -> None:
        for answer in self._link.answers:
            self._sender.answered(*answer)
        self.due_at_s = math.inf
        if connection := self._link.connection:
            if self._link.has_changed:
                self._begin(connection)
            for message in self._link.messages:
                if message.topic == self._host_topic:
                    self._hear_host(message.payload)
            self._send(connection)
            if self._clip:
                self.due_at_s = 0
            elif self._receipts:
                self.due_at_s = self._receipts.due_at_s
        self._note_backlog()

    def _note_backlog(self) -> None:
        # The parts that are left count too, so that a slow clip is seen to make progress.
        transfer = self._sender.transfer
        left_bytes = len(transfer.payload) - transfer.sent_bytes if transfer else 0
        self.backlog = Backlog(
            clips_waiting=self._clips.count("waiting", "sent"),
            clips_lost=self._clips.lost,
            other_messages=self._clips.count("waiting") + left_bytes // MIN_PART_BYTES,
            problems=problems_among(self._sender.problem),
        )

    def _begin(self, connection: Connection) -> None:
        self._sender.lose_message()
        if self._receipts:
            self._receipts.ask_soon()
        if self._receipts or not self._config.send_whole:
            connection.subscribe(self._host_topic)

    def _hear_host(self, payload: bytes) -> None:
        try:
            host = msgspec.json.decode(payload, type=HostMessage)
        except (ValueError, RecursionError, msgspec.MsgspecError):
            host = HostMessage(clip_parts=False)
        self._sender.note_host(host.clip_parts)
        if self._receipts and host.receipt:
            self._clips.has_host = True
            self._receipts.take(host.receipt)

    def _send(self, connection: Connection) -> None:
        sender = self._sender
        if self._clip and sender.is_finished(connection):
            if self._receipts:
                self._clips.move(self._clip, "sent")
            else:
                self._clips.forget(self._clip)
            self._leave_clip()
        self._turn_to_oldest()
        if self._outbox.events.depth:
            return
        if (clip := self._clip) and connection.allowance(1) > 0:
            try:
                if not sender.transfer and (transfer := self._next_transfer(connection, clip)):
                    sender.begin(transfer)
                sender.send(connection)
            except EarmarkError as error:
                self._clips.give_up(clip, str(error))
                self._leave_clip()
                self._link.wake()
        if self._receipts:
            self._receipts.work(connection)

    def _turn_to_oldest(self) -> None:
        oldest = next(iter(self._clips.oldest("waiting", 1)), None)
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
            self._packing = self._packer.submit(self._payload, clip, limit_bytes)
            self._packing.add_done_callback(lambda _: self._link.wake())
        return Transfer(self._packing.result()) if self._packing.done() else None

    def _payload(self, owed: OwedClip, limit_bytes: int) -> bytes:
        from earmark.recordings.file import FileSource

        clip = self._state_dir / owed.path
        header = ClipHeader(id=owed.id, label=owed.label, input=owed.input or msgspec.UNSET)
        try:
            payload = pack_clip(header, clip.read_bytes())
        except OSError:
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
