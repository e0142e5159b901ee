"""RTSP and HTTP audio."""

import re
import threading
from collections.abc import Iterator

from earmark.audio.ffmpeg import Decoder
from earmark.audio.ring import CaptureBuffer
from earmark.audio.source import POLL_S, STALL_S, Block
from earmark.errors import AudioError, SettingError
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
        fix, timeouts_s = (
            "Check its address, its login and the network.",
            (_OPEN_TIMEOUT_S, STALL_S),
        )
        self._decoder = Decoder(
            url, self.name, "A network stream", fix, options=_OPTIONS, timeout=timeouts_s
        )
        self._container, self.rate_hz = self._decoder.container, self._decoder.rate_hz
        # A served file has a size and an end. It is read once, at the detector's pace.
        self.live = (self._container.size or 0) <= 0 or self._container.duration is None
        self._closing = threading.Event()
        self._reader: threading.Thread | None = None
        self._failure: AudioError | None = None

    def blocks(self) -> Iterator[Block]:
        if not self.live:
            yield from map(Block, self._decoder.decode(self._closing.is_set))
            return
        buffer = CaptureBuffer(self.rate_hz, self._decoder.channels, _BUFFER_S)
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
                for frames in self._decoder.decode(self._closing.is_set):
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
