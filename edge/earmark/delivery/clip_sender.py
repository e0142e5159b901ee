"""Sends one clip after another, in messages so short that an event never waits long behind one.

A clip begins in parts, which also measure the link. It goes as one message, which is all that
older hosts and other programs read, as soon as the link proves fast enough.
"""

from dataclasses import dataclass, field

from earmark.delivery.link_speed import LinkSpeed
from earmark.errors import DeliveryError
from earmark.messages.clips import (
    MIN_PART_BYTES,
    PART_LEAF,
    WHOLE_LEAF,
    PartHeader,
    clip_digest,
    pack_clip,
)
from earmark.messages.common import topic
from earmark.mqtt.connection import Connection
from earmark.support.backoff import Backoff
from earmark.support.clock import uptime_s

_MAX_PART_BYTES = 64_000
# With no host for parts, a clip goes whole on any link faster than this, though events then wait.
_SLOW_BITS_PER_S = 100_000
# Many brokers hang up on a message that is too large, and would again for ever.
_MAX_WHOLE_TRIES = 3
_MAX_PART_TRIES = 5
_AFTER_HANG_UP_S = 5.0  # a connection that lasts this long is followed by no long back-off
# Under MQTT 3.1.1 Mosquitto acknowledges a message that is too large, and only then hangs up.
_DOUBT_S = 0.5
_TOO_LARGE = "Packet too large"


@dataclass
class Transfer:
    """One clip, and how far it has got."""

    payload: bytes
    sent_bytes: int = 0
    is_acknowledged: bool = False
    whole_failures: int = 0
    part_failures: int = 0  # in a row
    large_part_failures: int = 0
    backoff: Backoff = field(default_factory=lambda: Backoff(5, 600))
    digest: str = field(init=False)

    def __post_init__(self) -> None:
        self.digest = clip_digest(self.payload)


@dataclass(frozen=True)
class _InFlight:
    message_id: int
    size_bytes: int
    offset: int | None  # None for a whole clip
    sent_at_s: float

    @property
    def is_whole(self) -> bool:
        return self.offset is None


class ClipSender:
    """Has one message in flight at a time, and learns what the link and the broker take."""

    def __init__(self, device: str, always_whole: bool) -> None:
        self._device, self._always_whole = device, always_whole
        self._speed = LinkSpeed()
        self._in_flight: _InFlight | None = None
        self._doubted: _InFlight | None = None
        self._doubt_ends_s = 0.0
        self._host_takes_parts = False
        self._too_large_bytes = float("inf")
        self._max_part_bytes = _MAX_PART_BYTES
        self._paused_until_s = 0.0
        self._obstacle: DeliveryError | None = None
        self.transfer: Transfer | None = None

    @property
    def problem(self) -> str | None:
        return str(self._obstacle) if self._obstacle else None

    def note_host(self, takes_parts: bool) -> None:
        if takes_parts and not self._host_takes_parts and not self._always_whole:
            self._paused_until_s = 0.0
            if self.transfer:
                self.transfer.sent_bytes = 0  # the host may have come too late for the first parts
        self._host_takes_parts = takes_parts and not self._always_whole

    def is_finished(self, connection: Connection) -> bool:
        """Whether the broker has all of the clip."""
        has_lasted = uptime_s() > self._doubt_ends_s and not connection.closed.is_set()
        if connection.speaks_version_5 or has_lasted:
            self._doubted = None
        return bool(self.transfer and self.transfer.is_acknowledged and not self._doubted)

    def send(self, connection: Connection) -> None:
        """The next message, if one is due. Raises if the clip must be given up."""
        transfer, speed = self.transfer, self._speed
        if not transfer or transfer.is_acknowledged or self._in_flight:
            return
        if uptime_s() < self._paused_until_s or connection.closed.is_set():
            return
        speed.forget_if_stale(uptime_s())
        size_bytes, has_host = len(transfer.payload), self._host_takes_parts
        tries = _MAX_WHOLE_TRIES if size_bytes < self._too_large_bytes else int(not has_host)
        may_go_whole = transfer.whole_failures < tries
        if transfer.part_failures >= _MAX_PART_TRIES:
            cause = f"The connection broke at each message on {topic(self._device, PART_LEAF)}"
            raise DeliveryError(cause, "Allow that topic, or set clips.send_whole.")
        if not may_go_whole:
            self._too_large_bytes = min(self._too_large_bytes, size_bytes)
            if not has_host:
                cause = f"The broker or the link does not take a message of {size_bytes} bytes"
                raise DeliveryError(cause, "Raise the broker's limit, or lower clips.send_max_kb.")
        if may_go_whole and (self._always_whole or speed.carries(size_bytes)):
            self._publish(connection, transfer.payload, size_bytes, None)
        elif has_host or not speed.is_known_for(size_bytes):
            self._send_part(connection, transfer)
        elif speed.usual_bits_per_s > _SLOW_BITS_PER_S:
            self._publish(connection, transfer.payload, size_bytes, None)
        elif speed.is_rising and transfer.sent_bytes < size_bytes:
            self._send_part(connection, transfer)
        else:
            cause = "The link is too slow for whole clips, and no host has offered to take parts"
            self._wait(transfer, cause, "Start or upgrade the host, or set clips.send_whole.")

    def _send_part(self, connection: Connection, transfer: Transfer) -> None:
        # Parts that only measure the link begin again when they run out.
        offset = transfer.sent_bytes = transfer.sent_bytes % len(transfer.payload)
        data = transfer.payload[offset : offset + min(self._speed.part_bytes, self._max_part_bytes)]
        header = PartHeader(digest=transfer.digest, size=len(transfer.payload), offset=offset)
        self._publish(connection, pack_clip(header, data), len(data), offset)

    def _publish(
        self, connection: Connection, payload: bytes, size_bytes: int, offset: int | None
    ) -> None:
        name, now_s = topic(self._device, WHOLE_LEAF if offset is None else PART_LEAF), uptime_s()
        self._in_flight = _InFlight(connection.publish(name, payload), size_bytes, offset, now_s)

    def _wait(self, transfer: Transfer, cause: str, fix: str) -> None:
        """Keep the clip, since the same would stop every other."""
        self._obstacle = DeliveryError(cause, fix)
        transfer.sent_bytes = 0
        self._paused_until_s = uptime_s() + transfer.backoff.next_s()
        self._speed.forget()

    def answered(self, message_id: int, refusal: str | None) -> None:
        sent, transfer = self._in_flight, self.transfer
        if not (sent and transfer and sent.message_id == message_id):
            return
        if refusal == _TOO_LARGE:
            self.lose_message()
            return
        self._in_flight, transfer.part_failures = None, 0
        self._speed.note(sent.size_bytes, sent.sent_at_s, uptime_s())
        if sent.is_whole and refusal:
            cause = f"The broker refused the topic {topic(self._device, WHOLE_LEAF)} ({refusal})"
            self._wait(transfer, cause, "Allow it in the ACL.")
            return
        self._doubted = sent if sent.size_bytes > MIN_PART_BYTES else None
        self._doubt_ends_s = uptime_s() + _DOUBT_S
        if not sent.is_whole:
            if sent.offset == transfer.sent_bytes:
                transfer.sent_bytes += sent.size_bytes
            self._host_takes_parts &= not refusal
            if not self._host_takes_parts:
                return
        self._obstacle = None
        transfer.is_acknowledged = sent.is_whole or transfer.sent_bytes >= len(transfer.payload)

    def lose_message(self) -> None:
        """For a new connection. What was in flight may be why the last one ended."""
        unsure = list(filter(None, (self._doubted, self._in_flight)))
        transfer, self._in_flight, self._doubted = self.transfer, None, None
        self._speed.forget()
        if self._obstacle:
            self._paused_until_s = 0.0  # it may be another link, or the broker may have a new ACL
        if not (unsure and transfer):
            return
        transfer.is_acknowledged = False
        offsets = [each.offset for each in unsure if each.offset is not None]
        transfer.sent_bytes = min([transfer.sent_bytes, *offsets])
        sent = max(unsure, key=lambda each: each.size_bytes)
        if sent.is_whole:
            transfer.whole_failures += 1
            self._paused_until_s = uptime_s() + _AFTER_HANG_UP_S
        elif sent.size_bytes > MIN_PART_BYTES:
            transfer.large_part_failures += 1
            if transfer.large_part_failures > 1:
                self._max_part_bytes = max(MIN_PART_BYTES, sent.size_bytes // 2)
        else:
            transfer.part_failures += 1

    def begin(self, transfer: Transfer) -> None:
        self.transfer = transfer

    def drop_clip(self) -> None:
        if (transfer := self.transfer) and transfer.is_acknowledged:
            went_whole = transfer.sent_bytes < len(transfer.payload)
            if went_whole and len(transfer.payload) >= self._too_large_bytes:
                self._too_large_bytes = float("inf")
        self.transfer = self._in_flight = self._doubted = self._obstacle = None
