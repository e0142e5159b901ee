"""RTSP and HTTP audio."""

import contextlib
import errno
import re
import threading
from collections.abc import Iterator

from earmark.audio.address import DEFAULT_PORTS, Address, parse_address, redact
from earmark.audio.ffmpeg import Decoder, DecoderError, import_av
from earmark.audio.hls.client import HttpClient
from earmark.audio.hls.playlist import is_playlist
from earmark.audio.hls.source import Bookmark, HlsSource
from earmark.audio.ring import CaptureBuffer
from earmark.audio.source import POLL_S, STALL_S, Block, Source
from earmark.audio.trust import Trust
from earmark.errors import AudioError
from earmark.support.uptime import uptime_s

__all__ = ["SCHEMES", "Stream", "StreamSource", "redact"]

SCHEMES = tuple(DEFAULT_PORTS)
_PURPOSE = "A network stream"
_FIX = "Check its address, its login and the network."
_OPEN_TIMEOUT_S = 8.0
_BUFFER_S = 20.0  # a server may begin with a burst
_PLAYLIST_PATH = re.compile(r"[^?#]*\.m3u8([?#]|\Z)", re.IGNORECASE)
_FIRST_AVFORMAT_TO_VERIFY_RTSPS = 62
# A format that is not on the whitelist, and FFmpeg's own code for data that fits none.
_UNKNOWN_FORMAT = (errno.EINVAL, int.from_bytes(b"INDA", "little"))
_OPTIONS = {
    "allowed_media_types": "audio",
    # A playlist must not lead to local files.
    "protocol_whitelist": "http,https,tcp,tls,rtp,udp,crypto",
    "analyzeduration": "500000",
    "probesize": "32768",
}


class Stream:
    """An address that can be opened again and again, with no audio heard twice."""

    def __init__(self, address: Address, trust: Trust, rtsp_transport: str = "tcp") -> None:
        if trust.ca_file:
            trust.context()  # a bad file is a wrong setting, which no waiting will mend
        self._address, self._trust, self._rtsp_transport = address, trust, rtsp_transport
        self._bookmark = Bookmark()
        self._is_http = address.scheme.startswith("http")
        self._is_hls = self._is_http and bool(_PLAYLIST_PATH.match(address.url))

    def open(self) -> Source:
        if not self._is_hls:
            try:
                return StreamSource(self._address, self._trust, self._rtsp_transport)
            except DecoderError as error:
                is_unknown = error.errno in _UNKNOWN_FORMAT
                self._is_hls = self._is_http and is_unknown and self._serves_playlist()
                if not self._is_hls:
                    raise
        return HlsSource(self._address, self._trust, self._bookmark)

    def _serves_playlist(self) -> bool:
        try:
            return is_playlist(HttpClient(self._address.shown, self._trust).peek(self._address.url))
        except AudioError:
            return False


class StreamSource:
    """One connection to a camera, a radio station or a served file."""

    def __init__(
        self, url: str | Address, trust: Trust | None = None, rtsp_transport: str = "tcp"
    ) -> None:
        address = parse_address(url) if isinstance(url, str) else url
        self.name = address.shown
        self._decoder = _connect(address, trust or Trust(), rtsp_transport)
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


def _connect(address: Address, trust: Trust, rtsp_transport: str) -> Decoder:
    av = import_av(_PURPOSE)
    options = {**_OPTIONS, **trust.ffmpeg_options(), "rtsp_transport": rtsp_transport}
    options["format_whitelist"] = ",".join(av.formats_available - {"hls"})
    must_verify = trust.verify and address.scheme in ("https", "rtsps")
    is_old = av.library_versions["libavformat"][0] < _FIRST_AVFORMAT_TO_VERIFY_RTSPS
    if must_verify and is_old and address.scheme == "rtsps":
        try:
            trust.check_server(address, _OPEN_TIMEOUT_S)
        except (OSError, UnicodeError) as error:
            why = getattr(error, "strerror", None) or "it does not answer"
            raise AudioError(f"Cannot read {address.shown}: {why}", _FIX) from None
    timeouts_s = (_OPEN_TIMEOUT_S, STALL_S)
    try:
        return Decoder(
            address.url, address.shown, _PURPOSE, _FIX, options=options, timeout=timeouts_s
        )
    except DecoderError as error:
        if must_verify and error.errno == errno.EIO:
            with contextlib.suppress(OSError, UnicodeError):
                trust.check_server(address, _OPEN_TIMEOUT_S)
        if address.scheme == "rtsp" and error.errno == errno.EPROTONOSUPPORT:
            other = "udp" if rtsp_transport == "tcp" else "tcp"
            cause = f"{address.shown} does not send RTSP over {rtsp_transport.upper()}"
            raise AudioError(cause, f'Set input.rtsp_transport = "{other}".') from None
        raise
