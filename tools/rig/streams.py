"""A camera that speaks RTSP and a web server with live HLS, both on loopback."""

import contextlib
import io
import re
import socket
import socketserver
import ssl
import struct
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import av
import numpy as np

from earmark.demo.broker import HOST
from earmark.demo.sounds import RATE_HZ
from earmark.support.arrays import Floats

Handler = Callable[[io.BufferedIOBase, io.BufferedIOBase], None]
# A page is its content, or a function from the request's text to the whole response.
Page = bytes | Callable[[str], bytes]

_SDP = (
    f"v=0\r\no=- 0 0 IN IP4 {HOST}\r\ns=camera\r\nt=0 0\r\n"
    f"m=audio 0 RTP/AVP 97\r\na=rtpmap:97 L16/{RATE_HZ}/1\r\na=control:audio\r\n"
)
_PACKET_SAMPLES = 320


@contextlib.contextmanager
def serving(handle: Handler, certificate: Path | None = None) -> Iterator[str]:
    """Gives HOST:PORT. With NAME.crt, whose key is NAME.key, it speaks TLS."""

    class Connection(socketserver.BaseRequestHandler):
        def handle(self) -> None:
            with contextlib.suppress(OSError):
                peer = self.request
                if certificate:
                    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
                    context.load_cert_chain(certificate, certificate.with_suffix(".key"))
                    peer = context.wrap_socket(peer, server_side=True)
                with peer, peer.makefile("rb") as reader, peer.makefile("wb") as writer:
                    handle(reader, writer)

    with socketserver.ThreadingTCPServer((HOST, 0), Connection) as server:
        server.daemon_threads, server.block_on_close = True, False
        threading.Thread(target=server.serve_forever, args=[0.05], daemon=True).start()
        try:
            yield f"{HOST}:{server.server_address[1]}"
        finally:
            server.shutdown()


def read_request(reader: io.BufferedIOBase) -> str:
    return b"".join(iter(lambda: reader.readline().rstrip(b"\r\n") + b"\n", b"\n")).decode()


def _field(pattern: str, request: str) -> str:
    found = re.search(pattern, request)
    return found[1] if found else ""


def camera(samples: Floats, udp_only: bool = False) -> Handler:
    """Sends the samples as RTP at ten times their pace, then goes quiet."""

    def handle(reader: io.BufferedIOBase, writer: io.BufferedIOBase) -> None:
        port = ""
        while request := read_request(reader):
            method, status, head, body = request.split()[0], "200 OK", "", ""
            if method == "DESCRIBE":
                head, body = f"Content-Length: {len(_SDP)}\r\n", _SDP
            elif method == "SETUP":
                port = _field(r"client_port=(\d+)", request)
                head = f"Transport: {_field('Transport: (.*)', request)}\r\n"
                if bool(port) != udp_only:
                    status, head = "461 Unsupported Transport", ""
            head += f"CSeq: {_field('CSeq: (.*)', request)}\r\nSession: 1\r\n"
            writer.write(f"RTSP/1.0 {status}\r\n{head}\r\n{body}".encode())
            writer.flush()
            if method == "PLAY":
                _play(samples, writer, port)

    return handle


def _play(samples: Floats, writer: io.BufferedIOBase, udp_port: str) -> None:
    with socket.socket(type=socket.SOCK_DGRAM) as sender:
        for number, block in enumerate(samples.reshape(-1, _PACKET_SAMPLES)):
            packet = struct.pack(">BBHII", 0x80, 97, number, number * _PACKET_SAMPLES, 1)
            packet += (block * 32_767).astype(">i2").tobytes()
            if udp_port:
                sender.sendto(packet, (HOST, int(udp_port)))
            else:
                writer.write(struct.pack(">cBH", b"$", 0, len(packet)) + packet)
                writer.flush()
            time.sleep(0.002)


def response(content: bytes = b"", status: str = "200 OK", header: str = "") -> bytes:
    lines = [f"HTTP/1.1 {status}", f"Content-Length: {len(content)}", "Connection: close", header]
    return "\r\n".join([*filter(None, lines), "", ""]).encode() + content


def website(pages: Mapping[str, Page], asked: list[str] | None = None) -> Handler:
    """`pages` are by path, and may change while it serves. Each request is added to `asked`."""

    def handle(reader: io.BufferedIOBase, writer: io.BufferedIOBase) -> None:
        request = read_request(reader)
        page = pages.get(_field(r"GET /([^ ?]*)", request))
        if asked is not None:
            asked.append(request)
        if page is None:
            writer.write(response(status="404 Not Found"))
        else:
            writer.write(page(request) if callable(page) else response(page))

    return handle


def write_hls(folder: Path, samples: Floats, segment_s: float, **options: str) -> dict[str, Any]:
    """The pages of a finished stream by FFmpeg's own muxer: all.m3u8, all0.ts and so on."""
    settings = {"hls_time": str(segment_s), "hls_list_size": "0", **options}
    folder.mkdir(exist_ok=True)
    with av.open(str(folder / "all.m3u8"), "w", "hls", options=settings) as file:
        stream = file.add_stream("aac", RATE_HZ, layout="mono")
        frame = av.AudioFrame.from_ndarray(samples[None].astype(np.float32), "fltp", "mono")
        frame.sample_rate, frame.pts = RATE_HZ, 0
        file.mux([*stream.encode(frame), *stream.encode(None)])
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def live_playlist(numbers: range, segment_s: float, ended: bool = False) -> bytes:
    """What a live server lists of `write_hls`'s segments at one moment."""
    lines = ["#EXTM3U", f"#EXT-X-TARGETDURATION:{segment_s:.0f}"]
    lines.append(f"#EXT-X-MEDIA-SEQUENCE:{numbers.start}")
    lines += [f"#EXTINF:{segment_s},\nall{number}.ts" for number in numbers]
    return "\n".join([*lines, "#EXT-X-ENDLIST" if ended else ""]).encode()
