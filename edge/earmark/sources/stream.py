"""RTSP and HTTP audio."""

import contextlib
import errno
import math
import re
import threading
from collections.abc import Iterator
from functools import partial
from itertools import chain
from typing import TYPE_CHECKING

from earmark.audio.address import DEFAULT_PORTS, Address, parse_address, redact
from earmark.audio.ffmpeg import Decoder, DecoderError, import_av
from earmark.audio.ring import CaptureBuffer
from earmark.audio.source import POLL_S, STALL_S, Block, Source
from earmark.errors import AudioError
from earmark.sources.trust import Trust
from earmark.support.arrays import Floats
from earmark.support.clock import uptime_s

if TYPE_CHECKING:
    from earmark.sources.hls import Bookmark

__all__ = ["SCHEMES", "Stream", "StreamSource", "redact"]

SCHEMES = tuple(DEFAULT_PORTS)
_PURPOSE = "A network stream"
_FIX = "Check its address, its login and the network."
_OPEN_TIMEOUT_S = 8.0
_BUFFER_S = 20.0  # a server may begin with a burst
_PLAYLIST_PATH = re.compile(r"[^?#]*\.m3u8([?#]|\Z)", re.IGNORECASE)
# A format that is not on the whitelist, and FFmpeg's own code for data that fits none.
_UNKNOWN_FORMAT = (errno.EINVAL, int.from_bytes(b"INDA", "little"))
# A camera that stops sooner than this is asked in the other way next: with its video, or without.
_STEADY_S = 60.0
# Asking for the video too would not help with these: no server, a wrong login, a wrong address.
_FINAL_REFUSALS = (
    *(errno.ECONNREFUSED, errno.EHOSTUNREACH, errno.ENETUNREACH),
    *(int.from_bytes(b"\xf8" + status, "little") for status in (b"401", b"403", b"404")),
)
_SETTLING_S = 1.0  # a stream is often joined in the middle of a packet
_LEAST_TCP_GAP_S = 0.5  # a camera's time stamps can jump by less when it sets its clock
_OPTIONS = {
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
        self._bookmark: Bookmark | None = None
        self._camera: StreamSource | None = None  # the latest connection
        self._is_http = address.scheme.startswith("http")
        self._is_hls = self._is_http and bool(_PLAYLIST_PATH.match(address.url))

    def open(self) -> Source:
        if not self._is_http:
            return self._open_camera()
        if not self._is_hls:
            try:
                return StreamSource(self._address, self._trust, self._rtsp_transport)
            except DecoderError as error:
                is_unknown = error.errno in _UNKNOWN_FORMAT
                self._is_hls = is_unknown and self._serves_playlist()
                if not self._is_hls:
                    raise
        from earmark.sources.hls import Bookmark, HlsSource  # an HTTP client takes 1.3 MB

        self._bookmark = self._bookmark or Bookmark()
        return HlsSource(self._address, self._trust, self._bookmark)

    def _open_camera(self) -> "StreamSource":
        """Audio alone spares the network and one of the camera's viewers, so it is tried first.

        Some cameras then refuse, send nothing, or stop after a moment, unless the video is taken.
        """
        last = self._camera
        with_video = last is not None and last.has_video == (last.heard_s >= _STEADY_S)
        connect = partial(StreamSource, self._address, self._trust, self._rtsp_transport)
        try:
            self._camera = connect(with_video, waits_for_audio=True)
        except DecoderError as error:
            if error.errno in _FINAL_REFUSALS:
                raise
            self._camera = connect(not with_video)
        return self._camera

    def _serves_playlist(self) -> bool:
        from earmark.sources.hls_client import HttpClient
        from earmark.sources.hls_playlist import is_playlist

        try:
            return is_playlist(HttpClient(self._address.shown, self._trust).peek(self._address.url))
        except AudioError:
            return False


class StreamSource:
    """One connection to a camera, a radio station or a served file."""

    wanted_frames = 0

    def __init__(
        self,
        url: str | Address,
        trust: Trust | None = None,
        rtsp_transport: str = "tcp",
        with_video: bool = False,
        waits_for_audio: bool = False,
    ) -> None:
        address = parse_address(url) if isinstance(url, str) else url
        self.name = address.shown
        self._decoder = _connect(address, trust or Trust(), rtsp_transport, with_video)
        self._container, self.rate_hz = self._decoder.container, self._decoder.rate_hz
        # A served file has a size and an end. It is read once, at the detector's pace.
        self.live = (self._container.size or 0) <= 0 or self._container.duration is None
        self._closing = threading.Event()
        self._reader: threading.Thread | None = None
        self._failure: AudioError | None = None
        self.has_video, self.heard_s = with_video, 0.0
        self._gaps = None if address.scheme.startswith("http") else _Gaps(rtsp_transport == "udp")
        self._deadline_s = math.inf  # for the first audio
        self._pieces = self._decoder.decode(
            lambda: self._closing.is_set() or uptime_s() > self._deadline_s
        )
        if waits_for_audio:
            self._wait_for_audio()

    def _wait_for_audio(self) -> None:
        self._deadline_s = uptime_s() + STALL_S
        try:
            if (first := next(self._pieces, None)) is None:
                raise DecoderError(f"{self.name} sends no audio", _FIX)
        except AudioError:
            self._container.close()
            raise
        self._pieces, self._deadline_s = chain([first], self._pieces), math.inf

    def blocks(self) -> Iterator[Block]:
        if not self.live:
            yield from map(Block, self._pieces)
            return
        buffer = CaptureBuffer(self.rate_hz, self._decoder.channels, _BUFFER_S)
        self._reader = threading.Thread(target=self._fill, args=[buffer], daemon=True)
        self._reader.start()
        while True:
            failure, block = self._failure, buffer.read(POLL_S, self.wanted_frames)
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
                for frames in self._pieces:
                    self._write(frames, buffer)
                raise AudioError(f"The stream {self.name} ended", "Check the camera or server.")
            except AudioError as error:
                self._failure = error

    def _write(self, frames: Floats, buffer: CaptureBuffer) -> None:
        decoder, length_s = self._decoder, len(frames) / self.rate_hz
        is_damaged = decoder.damaged_packets > 0 and self.heard_s > _SETTLING_S
        missing_s, decoder.damaged_packets = 0.0, 0
        # FFmpeg may stamp the first packet as it does the second.
        if self._gaps and decoder.latest_s is not None and self.heard_s:
            missing_s = self._gaps.missing_s(decoder.latest_s - self.heard_s, length_s)
        buffer.write(frames, is_damaged, missing_s if self.heard_s > _SETTLING_S else 0.0)
        self.heard_s += length_s

    def close(self) -> None:
        self._closing.set()
        if self._reader:
            self._reader.join(STALL_S + 1)
        else:
            self._container.close()


class _Gaps:
    """Finds lost packets: a camera's time stamps then move further ahead of its audio than ever."""

    def __init__(self, is_udp: bool) -> None:
        self._is_udp, self._most_ahead_s = is_udp, math.inf

    def missing_s(self, ahead_s: float, packet_s: float) -> float:
        gap_s = ahead_s - self._most_ahead_s
        if gap_s > 0 or gap_s < -_LEAST_TCP_GAP_S:
            self._most_ahead_s = ahead_s
        return gap_s if gap_s > (packet_s / 2 if self._is_udp else _LEAST_TCP_GAP_S) else 0.0


def _connect(address: Address, trust: Trust, rtsp_transport: str, with_video: bool) -> Decoder:
    av = import_av(_PURPOSE)
    options = {**_OPTIONS, **trust.ffmpeg_options(), "rtsp_transport": rtsp_transport}
    options["allowed_media_types"] = "audio+video" if with_video else "audio"
    options["format_whitelist"] = ",".join(av.formats_available - {"hls"})
    must_verify = trust.verify and address.scheme in ("https", "rtsps")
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
