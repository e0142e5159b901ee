"""RTSP and HTTP audio. The one module that imports PyAV."""

import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from earmark.arrays import Floats
from earmark.audio.ring import CaptureBuffer
from earmark.audio.source import POLL_S, STALL_S, Block, check_format
from earmark.errors import AudioError, SettingError
from earmark.extras import needs_extra
from earmark.uptime import uptime_s

SCHEMES = ("rtsp", "rtsps", "http", "https")
_OPEN_TIMEOUT_S = 8.0
_BUFFER_S = 20.0  # a server may begin with a burst
_OPTIONS = {
    "rtsp_transport": "tcp",
    "allowed_media_types": "audio",
    # A playlist must not lead to local files.
    "protocol_whitelist": "http,https,tcp,tls,rtp,udp,crypto",
    "tls_verify": "1",
    "analyzeduration": "500000",
    "probesize": "32768",
}


def redact(url: str) -> str:
    """Without the login and the query, either of which may be secret."""
    return re.sub(r"[?#].*", "", re.sub(r"://.*@", "://", url, flags=re.S), flags=re.S)


class StreamSource:
    def __init__(self, url: str) -> None:
        self.name = redact(url)
        if url.partition("://")[0] not in SCHEMES:
            fix = f"Use {', '.join(f'{scheme}://' for scheme in SCHEMES)}, a file, - or mic."
            raise SettingError(f"Earmark cannot listen to {self.name}", fix)
        with needs_extra("streams", "A network stream"):
            import av
        self._av = av
        with self._errors():
            self._container = av.open(url, options=_OPTIONS, timeout=(_OPEN_TIMEOUT_S, STALL_S))
        try:
            self._describe()
        except AudioError:
            self._container.close()
            raise
        self._closing = threading.Event()
        self._reader: threading.Thread | None = None
        self._failure: AudioError | None = None

    def _describe(self) -> None:
        audio = self._container.streams.audio
        if not audio or not audio[0].codec_context or not audio[0].rate:
            raise AudioError(f"{self.name} has no audio", "Turn it on in the camera's settings.")
        self._stream: Any = audio[0]
        self.rate_hz: int = self._stream.rate
        check_format(self.name, self.rate_hz, self._stream.channels)
        # A served file has a size and an end. It is read once, at the detector's pace.
        self.live = (self._container.size or 0) <= 0 or self._container.duration is None

    @contextmanager
    def _errors(self) -> Iterator[None]:
        try:
            yield
        except self._av.FFmpegError as error:
            # The error's own text holds the whole address.
            timed_out = isinstance(error, self._av.error.ExitError | TimeoutError)
            raise AudioError(
                f"Cannot read {self.name}: {'it sends nothing' if timed_out else error.strerror}",
                "Check its address, its login and the network.",
            ) from None

    def _decode(self) -> Iterator[Floats]:
        channels = self._stream.channels
        resampler = self._av.AudioResampler("flt", self._stream.layout, self.rate_hz)
        with self._errors():
            for packet in self._container.demux():
                if self._closing.is_set():
                    return
                for frame in self._frames_of(packet):
                    try:
                        converted = resampler.resample(frame)
                    except ValueError:
                        cause = f"{self.name} changed its format"
                        raise AudioError(cause, "Give it one fixed format.") from None
                    for piece in converted:
                        yield np.asarray(piece.to_ndarray(), np.float32).reshape(-1, channels)

    def _frames_of(self, packet: Any) -> list[Any]:
        try:
            return list(packet.decode()) if packet.stream.index == self._stream.index else []
        except self._av.error.InvalidDataError:
            return []  # one damaged packet does not end a stream

    def blocks(self) -> Iterator[Block]:
        if not self.live:
            yield from map(Block, self._decode())
            return
        buffer = CaptureBuffer(self.rate_hz, self._stream.channels, _BUFFER_S)
        self._reader = threading.Thread(target=self._fill, args=[buffer], daemon=True)
        self._reader.start()
        while True:
            failure, block = self._failure, buffer.read(POLL_S)
            if not len(block.frames) and failure:
                raise failure
            if not len(block.frames) and uptime_s() - buffer.written_at_s > STALL_S:
                cause = f"{self.name} has sent no audio for {STALL_S:.0f} s"
                raise AudioError(cause, "Check the camera or server, and the network.")
            yield block

    def _fill(self, buffer: CaptureBuffer) -> None:
        # FFmpeg crashes if another thread closes the container during a read.
        with self._container:
            try:
                for frames in self._decode():
                    buffer.write(frames)
                raise AudioError(f"The stream {self.name} ended", "Check the camera or server.")
            except AudioError as error:
                self._failure = error

    def close(self) -> None:
        self._closing.set()
        if self._reader:
            self._reader.join(STALL_S + 1)
        else:
            self._container.close()
