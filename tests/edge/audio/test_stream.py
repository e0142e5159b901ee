import contextlib
import re
import socketserver
import struct
import threading
import time

import numpy as np
import pytest

from earmark.audio.stream import redact
from earmark.demo.sounds import to_wav
from helpers import (
    SCRIPT_PHASES,
    assert_refused,
    assert_same_events,
    earmark,
    message_events,
    phases,
)
from rig.device import Device
from rig.waiting import wait_for

SDP = (
    "v=0\r\no=- 0 0 IN IP4 127.0.0.1\r\ns=camera\r\nt=0 0\r\n"
    "m=audio 0 RTP/AVP 97\r\na=rtpmap:97 L16/16000/1\r\na=control:audio\r\n"
)


@contextlib.contextmanager
def serving(handle):
    class Handler(socketserver.StreamRequestHandler):
        def handle(self):
            with contextlib.suppress(OSError):
                handle(self.rfile, self.wfile)

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Handler) as server:
        server.daemon_threads, server.block_on_close = True, False
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"127.0.0.1:{server.server_address[1]}"
        server.shutdown()


def read_request(reader):
    return b"".join(iter(lambda: reader.readline().rstrip(b"\r\n") + b"\n", b"\n")).decode()


def camera(samples):
    """Speaks RTSP, sends the samples as RTP at ten times their pace, then goes quiet."""

    def handle(reader, writer):
        while request := read_request(reader):
            method, body = request.split()[0], ""
            head = f"RTSP/1.0 200 OK\r\n{re.search('CSeq: .*', request)[0]}\r\nSession: 1\r\n"
            if method == "DESCRIBE":
                head, body = f"{head}Content-Length: {len(SDP)}\r\n", SDP
            if method == "SETUP":
                head += "Transport: RTP/AVP/TCP;unicast;interleaved=0-1\r\n"
            writer.write(f"{head}\r\n{body}".encode())
            for number, block in enumerate(samples.reshape(-1, 320) if method == "PLAY" else ()):
                packet = struct.pack(">BBHII", 0x80, 97, number, number * 320, 1)
                packet += (block * 32_767).astype(">i2").tobytes()
                writer.write(struct.pack(">cBH", b"$", 0, len(packet)) + packet)
                time.sleep(0.002)

    return handle


def test_an_rtsp_camera_is_heard_and_its_password_is_not_shown(scene, broker, subscriber):
    with (
        serving(camera(scene)) as address,
        Device("--input", f"rtsp://me:hunter2@{address}/a", "--broker", broker.url) as device,
    ):
        subscriber.wait_for("event", label="alarm", phase="end")
        health = subscriber.wait_for("health", state="no_input")
        assert device.stop() == 0
    assert phases(subscriber.events())[:6] == SCRIPT_PHASES
    assert health["input"] == f"rtsp://{address}/a"
    assert "hunter2" not in device.log + str(subscriber.messages)


def test_a_stream_that_stalls_ends_its_event_and_is_opened_again(scene):
    def radio(reader, writer):
        read_request(reader)
        writer.write(b"HTTP/1.0 200 OK\r\nContent-Type: audio/wav\r\n\r\n")
        writer.write(to_wav(np.zeros(0))[:40] + b"\xff" * 4 + to_wav(scene[: 6 * 16_000])[44:])
        reader.read()

    with serving(radio) as address, Device("--input", f"http://{address}/live") as device:
        wait_for(lambda: len(device.printed) >= 4, "two events")
        assert device.stop() == 0
    assert phases(device.printed)[:4] == [("siren", "start"), ("siren", "end")] * 2


def test_a_served_file_is_read_once(scene):
    def file(reader, writer):
        read_request(reader)
        content = to_wav(scene)
        writer.write(
            f"HTTP/1.1 200 OK\r\nContent-Length: {len(content)}\r\n\r\n".encode() + content
        )

    with serving(file) as address, Device("--input", f"http://{address}/a.wav") as device:
        assert device.finish() == 0
    assert_same_events(message_events(device.printed))


def test_a_refusal_names_the_cause():
    def absent(reader, writer):
        read_request(reader)
        writer.write(b"HTTP/1.0 404 Not Found\r\n\r\n")

    with serving(absent) as address:
        result = earmark("run", "--input", f"http://{address}/a?token=hunter2")
    assert_refused(result, 1, "404")
    assert "hunter2" not in result.stderr
    assert_refused(earmark("run", "--input", "file:///a.wav"), 2, "rtsp://")


@pytest.mark.parametrize("url", ["rtsp://me:p@ss/#?@cam/a", "rtsp://cam/a?password=x"])
def test_secrets_are_cut_from_an_address(url):
    assert redact(url) == "rtsp://cam/a"
