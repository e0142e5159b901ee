"""Takes one clip at a time, and acknowledges it only once its result is with the broker.

It also tells devices which of their clips it lacks, and publishes lost results again.
"""

import io
import logging
from collections import OrderedDict
from collections.abc import Callable
from typing import TYPE_CHECKING, TypeVar

import msgspec
import soundfile

from earmark.errors import AudioError, DeliveryError
from earmark.messages.clips import (
    CLIP_REQUEST_LEAF,
    MAX_CLIP_BYTES,
    PART_LEAF,
    WHOLE_LEAF,
    ClipHeader,
    ClipReceipt,
    ClipRequest,
    HostMessage,
    clip_id,
    host_topic,
    unpack_clip,
    unpack_part,
)
from earmark.messages.common import topic
from earmark.messages.result import ResultMessage
from earmark.mqtt.broker import Broker
from earmark.mqtt.connection import Connection, Incoming, Subscriptions, topic_refusal
from earmark.recordings.inputs import open_recording
from earmark_host.consumer import split_topic
from earmark_host.reporting import Tally
from earmark_host.separation.spec import STEMS
from earmark_host.separation.stem_files import check_source, write_stems
from earmark_host.serving.parts import PartStore
from earmark_host.serving.store import CLIP, StemStore, folder_of
from earmark_host.transcription.transcriber import Transcriber

if TYPE_CHECKING:
    from earmark_host.separation.separator import Separator

_log = logging.getLogger(__name__)

MAX_CLIP_S = 121
_MAX_PUBLISH_TRIES = 3
_ENVELOPE_BYTES = 400
_STEM_SAMPLE_BYTES = 4
# A device may ask after a clip whose folder the quota has taken. A result is about 1 kB.
_MAX_RECENT_RESULTS = 50_000

_T = TypeVar("_T")


class _ConnectionLostError(Exception):
    """The broker sends the clip again, and the stored result is published then."""


def clip_subscriptions() -> Subscriptions:
    topics = tuple(topic("+", leaf) for leaf in (WHOLE_LEAF, PART_LEAF, CLIP_REQUEST_LEAF))
    return Subscriptions(topics, lasting=True, window=1, max_packet_bytes=MAX_CLIP_BYTES + 1)


def clip_key(message: Incoming) -> bytes | None:
    """Hosts divide whole clips by event. One that joins in the middle of parts lacks the first."""
    if message.topic.split("/")[2:] != [WHOLE_LEAF]:
        return None
    try:
        return clip_id(message.payload).encode()
    except ValueError:
        return message.topic.encode()  # so that only one of them rejects it


class Server:
    """Only a folder that cannot be written stops it, and the broker then keeps the clips.

    `owns` says whether the clip with a key is this host's to do, and not another's of its share.
    """

    def __init__(
        self,
        broker: Broker,
        store: StemStore,
        separator: "Separator",
        transcriber: Transcriber,
        owns: Callable[[bytes], bool] = lambda _: True,
    ) -> None:
        self._owns = owns
        self._recent_results: OrderedDict[tuple[str, str], bytes] = OrderedDict()
        self._store, self._separator, self._transcriber = store, separator, transcriber
        self._parts = PartStore(store.root)
        self._broker = broker
        self._connection: Connection | None = None
        self._offered: set[str] = set()  # devices told on this connection that parts are welcome
        self._hang_ups: dict[tuple[str, bytes], int] = {}
        self.tally = Tally()

    def take(self, connection: Connection) -> None:
        if connection is not self._connection:
            self._connection, self._offered = connection, set()
        message = connection.inbox.popleft()
        try:
            self._take(connection, message)
        except _ConnectionLostError:
            return
        except DeliveryError:
            raise
        except Exception as error:
            self.tally.reject(message.topic, str(error) or type(error).__name__)
            _log.warning(
                "Rejected a clip on %r (%d so far): %s",
                *(message.topic[:99], self.tally.rejected, error),
                exc_info=not isinstance(error, ValueError | AudioError | RecursionError),
            )
        connection.acknowledge(message)

    def _take(self, connection: Connection, message: Incoming) -> None:
        device, leaf = split_topic(message.topic)
        payload: bytes | None = message.payload
        if leaf == CLIP_REQUEST_LEAF:
            if payload:  # else a retained request is being cleared
                self._answer(connection, device, msgspec.json.decode(payload, type=ClipRequest))
            return
        if leaf == PART_LEAF:
            header, data = unpack_part(message.payload)
            if device not in self._offered:
                offer = msgspec.json.encode(HostMessage(clip_parts=True))
                self._publish(connection, host_topic(device), offer, retain=True)
                self._offered.add(device)
            payload = self._with_room(len(data), lambda: self._parts.add(device, header, data))
        if payload is None:
            return
        try:
            result = self.result_for(device, payload)
        except (ValueError, AudioError):
            self._parts.discard(device, payload)
            raise
        self.tally.unpublished += not self._publish(connection, topic(device, "result"), result)
        self.tally.done += 1
        self._parts.discard(device, payload)

    def _answer(self, connection: Connection, device: str, request: ClipRequest) -> None:
        """Results go first, so that the device's question to the collector comes behind them."""
        results = {key: self._finished(device, key) for key in request.clips}
        for key in dict.fromkeys(request.results):
            if result := results.get(key):
                self._publish(connection, topic(device, "result"), result)
        receipt = ClipReceipt(
            request=request.request,
            stored=[key for key, result in results.items() if result],
            missing=[key for key in results if not results[key] and self._owns(key.encode())],
        )
        answer = msgspec.json.encode(HostMessage(clip_parts=True, receipt=receipt))
        self._publish(connection, host_topic(device), answer, retain=True)
        self._offered.add(device)

    def _finished(self, device: str, event_id: str) -> bytes | None:
        recent = self._recent_results.get((device, event_id))
        return recent or self._store.finished(device, event_id)

    def _publish(
        self, connection: Connection, name: str, payload: bytes, retain: bool = False
    ) -> bool:
        """False if the broker will not take it."""
        key = (name, payload)
        hang_ups = self._hang_ups.pop(key, 0)
        is_too_large = len(payload) + _ENVELOPE_BYTES > connection.max_packet_bytes
        if is_too_large or hang_ups >= _MAX_PUBLISH_TRIES:
            _log.warning("The broker does not take %d bytes on %s", len(payload), name)
            return False
        answers: list[str | None] = []
        was_open = not connection.closed.is_set()
        connection.publish_then(name, payload, answers.append, retain)
        while not (answers or connection.closed.wait(0.01)):
            pass
        if not answers:
            self._hang_ups[key] = hang_ups + was_open
            raise _ConnectionLostError
        if refusal := answers[0]:
            _log.warning("%s", topic_refusal(self._broker, name, refusal))
        return not refusal

    def result_for(self, device: str, payload: bytes) -> bytes:
        header, flac = unpack_clip(payload)
        size_bytes = len(flac) + _STEM_SAMPLE_BYTES * len(STEMS) * _count_samples(flac)
        result = self._finished(device, header.id) or self._with_room(
            size_bytes, lambda: self._work(device, header, flac)
        )
        self._recent_results[device, header.id] = result
        if len(self._recent_results) > _MAX_RECENT_RESULTS:
            self._recent_results.popitem(last=False)
        return result

    def _with_room(self, size_bytes: int, write: Callable[[], _T]) -> _T:
        """Deletes old stems if room is what it lacks. ValueError if only this clip has trouble."""
        while True:
            try:
                return write()
            except DeliveryError as error:
                if not self._store.has_room(size_bytes) and self._store.make_room(size_bytes):
                    self.tally.deleted += 1
                    _log.warning("The disk is full, so the oldest stems were deleted")
                    continue
                if self._store.has_room(0):
                    raise ValueError(error.cause) from error
                raise

    def _work(self, device: str, header: ClipHeader, flac: bytes) -> bytes:
        try:
            folder = self._store.begin(device, header.id, flac)
            _log.info("Separating %r from %s", header.label, device)
            source = open_recording(folder / CLIP)
            write_stems(self._separator, source, check_source(source), folder)
            message = ResultMessage(
                id=header.id,
                device=device,
                label=header.label,
                stems=folder.relative_to(self._store.root).as_posix(),
                timeline=self._transcriber.timeline(folder),
            )
            self._store.finish(folder, result := msgspec.json.encode(message))
        except Exception:
            self._store.discard(folder_of(self._store.root, device, header.id))
            raise
        return result


def _count_samples(flac: bytes) -> int:
    """By its header, since a small FLAC can hold days of silence."""
    try:
        info = soundfile.info(io.BytesIO(flac)) if flac.startswith(b"fLaC") else None
    except soundfile.LibsndfileError:
        info = None
    if not info or info.channels != 1 or not 0 < info.duration <= MAX_CLIP_S:
        raise ValueError(f"its audio is not mono FLAC of at most {MAX_CLIP_S} s")
    return int(info.frames)
