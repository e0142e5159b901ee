"""Sends saved clips to the companion host, one at a time, whenever no event is waiting."""

import contextlib
from collections import deque
from pathlib import Path
from typing import Annotated

import msgspec
from msgspec import Meta, Struct

from earmark.audio.convert import read_all
from earmark.config.schema import MAX_SENT_CLIP_KB, ClipsConfig
from earmark.delivery.clip_store import FOLDER_NAME as CLIPS_FOLDER
from earmark.delivery.clip_store import ClipAudio, encode_flac
from earmark.delivery.messages import SCHEMA, Notice, topic
from earmark.delivery.mqtt import Connection
from earmark.delivery.riders import Rider
from earmark.errors import EarmarkError
from earmark.files import write_atomically
from earmark.uptime import uptime_s

FOLDER_NAME = "outgoing"
MAX_WAITING = 10_000
_HEADER_BYTES = 2_000
_SMALL_RATE_HZ = 16_000
_RETRY_REFUSED_S = 30.0
# An MQTT 3.1.1 broker hangs up on a message that is too large, and would again for ever.
_MAX_TRIES = 5


class ClipHeader(Struct, frozen=True, kw_only=True):
    """The first line of a `clip` message. FLAC follows it."""

    schema: Annotated[int, Meta(ge=SCHEMA, le=SCHEMA)] = SCHEMA
    id: Annotated[str, Meta(min_length=1, max_length=128, pattern=r"^[^\x00]*$")]
    label: Annotated[str, Meta(max_length=200)]


def pack_clip(header: ClipHeader, flac: bytes) -> bytes:
    return msgspec.json.encode(header) + b"\n" + flac


def unpack_clip(payload: bytes) -> tuple[ClipHeader, bytes]:
    """Raises ValueError, saying what is wrong."""
    if len(payload) > 1_000 * MAX_SENT_CLIP_KB:
        raise ValueError(f"it is over {MAX_SENT_CLIP_KB} kB")
    line = payload[:_HEADER_BYTES].partition(b"\n")[0]
    try:
        return msgspec.json.decode(line, type=ClipHeader), payload[len(line) + 1 :]
    except (msgspec.MsgspecError, RecursionError) as error:
        raise ValueError(f"its header is wrong: {error}") from None


class Uploader(Rider):
    """A clip that is owed has a file of its header in `outgoing`, so it outlives a power cut."""

    def __init__(self, device: str, state_dir: Path, config: ClipsConfig) -> None:
        self._topic, self._state_dir, self._config = topic(device, "clip"), state_dir, config
        self._folder = state_dir / FOLDER_NAME
        self._waiting = deque(sorted(self._folder.glob("[0-9]*.json")))
        self._in_flight: int | None = None
        self._tries = 0
        self._paused_until_s = 0.0

    @property
    def owed(self) -> int:
        return len(self._waiting)

    def hear(self, notice: Notice) -> None:
        if not notice.clip or notice.label not in self._config.send:
            return
        note = self._folder / f"{Path(notice.clip).stem}.json"
        try:
            write_atomically(
                note, msgspec.json.encode(ClipHeader(id=notice.id, label=notice.label))
            )
        except EarmarkError:
            self.lost += 1
            return
        self._waiting.append(note)
        if len(self._waiting) > MAX_WAITING and self._in_flight is None:
            self._done(lost=True)

    def connected(self, connection: Connection) -> None:
        self._in_flight = None

    def work(self, connection: Connection, events_waiting: bool) -> None:
        while self._waiting and self._in_flight is None and not events_waiting:
            if uptime_s() < self._paused_until_s:
                return
            limit_bytes = min(1_000 * self._config.send_max_kb, connection.max_packet_bytes - 300)
            payload = self._payload(self._waiting[0], limit_bytes)
            if payload and self._tries < _MAX_TRIES:
                self._tries += not connection.speaks_version_5
                self._in_flight = connection.publish(self._topic, payload)
            else:
                self._done(lost=True)

    def answered(self, message_id: int, refusal: str | None) -> None:
        if message_id != self._in_flight:
            return
        self._in_flight, self.problem = None, None
        if refusal:
            self.problem = (
                f"The broker refused the topic {self._topic} ({refusal}). Allow it in the ACL."
            )
            self._paused_until_s = uptime_s() + _RETRY_REFUSED_S
        else:
            self._done(lost=False)

    def _done(self, lost: bool) -> None:
        self.lost += lost
        self._tries = 0
        with contextlib.suppress(OSError):
            self._waiting.popleft().unlink()

    def _payload(self, note: Path, limit_bytes: int) -> bytes | None:
        """None if the quota took the clip, or its class is no longer to be sent."""
        from earmark.audio.file import FileSource

        clip = self._state_dir / CLIPS_FOLDER / f"{note.stem}.flac"
        try:
            header = msgspec.json.decode(note.read_bytes(), type=ClipHeader)
            payload = pack_clip(header, clip.read_bytes())
            if len(payload) > limit_bytes:
                # A lower rate first, and then only as much of the beginning as fits.
                samples = read_all(FileSource(clip), _SMALL_RATE_HZ)
                while len(payload) > limit_bytes and len(samples):
                    payload = pack_clip(header, encode_flac(ClipAudio(samples, _SMALL_RATE_HZ)))
                    samples = samples[: int(0.95 * len(samples) * limit_bytes / len(payload))]
        except (OSError, msgspec.MsgspecError, EarmarkError):
            return None
        return (
            payload if len(payload) <= limit_bytes and header.label in self._config.send else None
        )
