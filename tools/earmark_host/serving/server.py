"""Takes one clip at a time, and acknowledges it only once its result is with the broker."""

import io
import logging
from typing import TYPE_CHECKING

import msgspec
import soundfile

from earmark.audio.inputs import open_recording
from earmark.delivery.broker import Broker
from earmark.delivery.messages import topic
from earmark.delivery.mqtt import Connection, Intake, topic_refusal
from earmark.delivery.upload import ClipHeader, unpack_clip
from earmark.errors import AudioError, DeliveryError
from earmark_host.consumer import split_topic
from earmark_host.separation.stem_files import check_source, write_stems
from earmark_host.serving.messages import ResultMessage
from earmark_host.serving.store import CLIP, StemStore
from earmark_host.transcription.transcriber import Transcriber

if TYPE_CHECKING:
    from earmark_host.separation.separator import Separator

_log = logging.getLogger(__name__)

MAX_CLIP_S = 121


def clip_intake(share: str) -> Intake:
    return Intake((f"$share/{share}/{topic('+', 'clip')}",), lasting=True, window=1)


class Server:
    def __init__(
        self, broker: Broker, store: StemStore, separator: "Separator", transcriber: Transcriber
    ) -> None:
        self._store, self._separator, self._transcriber = store, separator, transcriber
        self._broker = broker
        self.done = self.rejected = 0

    def take(self, connection: Connection) -> None:
        message = connection.inbox.popleft()
        try:
            device, _ = split_topic(message.topic)
            result = self.result_for(device, message.payload)
        except (ValueError, AudioError) as error:
            self.rejected += 1
            _log.warning(
                "Rejected a clip on %r (%d so far): %s", message.topic[:99], self.rejected, error
            )
        else:
            name = topic(device, "result")
            message_id = connection.publish(name, result)
            while not (connection.acknowledgements or connection.closed.wait(0.01)):
                pass
            if not connection.acknowledgements:
                return  # the broker sends the clip again, and the stored result is published then
            answered_id, refusal = connection.acknowledgements.popleft()
            if refusal and answered_id == message_id:
                raise topic_refusal(self._broker, name, refusal)
            self.done += 1
        connection.acknowledge(message)

    def result_for(self, device: str, payload: bytes) -> bytes:
        header, flac = unpack_clip(payload)
        _check_audio(flac)
        while True:
            try:
                return self._store.finished(device, header.id) or self._work(device, header, flac)
            except DeliveryError:
                if not self._store.make_room():
                    raise

    def _work(self, device: str, header: ClipHeader, flac: bytes) -> bytes:
        folder = self._store.begin(device, header.id, flac)
        _log.info("Separating %r from %s", header.label, device)
        try:
            source = open_recording(folder / CLIP)
            write_stems(self._separator, source, check_source(source), folder)
        except AudioError:
            self._store.discard(folder)
            raise
        message = ResultMessage(
            id=header.id,
            device=device,
            label=header.label,
            stems=folder.relative_to(self._store.root).as_posix(),
            timeline=self._transcriber.timeline(folder),
        )
        result = msgspec.json.encode(message)
        self._store.finish(folder, result)
        return result


def _check_audio(flac: bytes) -> None:
    """By its header, since a small FLAC can hold days of silence."""
    try:
        info = soundfile.info(io.BytesIO(flac)) if flac.startswith(b"fLaC") else None
    except soundfile.LibsndfileError:
        info = None
    if not info or info.channels != 1 or not 0 < info.duration <= MAX_CLIP_S:
        raise ValueError(f"its audio is not mono FLAC of at most {MAX_CLIP_S} s")
