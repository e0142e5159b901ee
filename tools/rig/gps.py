"""A real gpsd behind gpsfake, and a stand-in whose every byte a test chooses."""

import contextlib
import json
import os
import signal
import socket
import subprocess
import threading
from collections.abc import Iterator
from datetime import UTC, datetime
from functools import reduce
from operator import xor
from pathlib import Path
from typing import Self

from earmark.demo.broker import HOST
from rig.ports import spare_port
from rig.waiting import wait_for


def nmea(unix_s: float, latitude: float, longitude: float) -> str:
    """Return an RMC sentence, which holds a whole fix."""

    def angle(degrees: float, digits: int, signs: str) -> str:
        whole, minutes = divmod(abs(degrees) * 60, 60)
        return f"{whole:0{digits}.0f}{minutes:08.5f},{signs[degrees < 0]}"

    time = datetime.fromtimestamp(unix_s, UTC)
    place = f"{angle(latitude, 2, 'NS')},{angle(longitude, 3, 'EW')}"
    body = f"GPRMC,{time:%H%M%S}.00,A,{place},20.0,0.0,{time:%d%m%y},,,A"
    return f"${body}*{reduce(xor, body.encode()):02X}\r\n"


@contextlib.contextmanager
def gpsfake(folder: Path, sentences: list[str], cycle_s: float) -> Iterator[str]:
    """Play the sentences in a loop, and yield the address of their gpsd. It needs root."""
    port, log = spare_port(), folder / "drive.nmea"
    log.write_text("".join(sentences), newline="")
    # gpsd writes the time to shared memory, where an NTP server would find it. As root it also
    # looks for chrony's sockets. So it gets its own shared memory, and an empty /run.
    apart = ["unshare", "--ipc", "--mount", "sh", "-c"]
    script = 'mount -n -t tmpfs none /run && exec gpsfake -q -n -P "$0" -c "$1" "$2"'
    with subprocess.Popen(
        [*apart, script, str(port), str(cycle_s), log],
        env={**os.environ, "TMPDIR": str(folder)},
        start_new_session=True,
    ) as process:
        try:
            wait_for(lambda: any(folder.glob("gpsfake-*.sock")) and _listens(port), "gpsd")
            yield f"{HOST}:{port}"
        finally:
            os.killpg(process.pid, signal.SIGKILL)


def _listens(port: int) -> bool:
    return f":{port:04X} 00000000:0000 0A" in Path("/proc/net/tcp").read_text()


def tpv(latitude: object, longitude: object, unix_s: float | None = None, **more: object) -> bytes:
    """Return the line in which gpsd reports a fix."""
    fields = {"class": "TPV", "device": "/dev/a", "mode": 3, "lat": latitude, "lon": longitude}
    if unix_s is not None:
        fields["time"] = datetime.fromtimestamp(unix_s, UTC).isoformat(timespec="milliseconds")
    return json.dumps(fields | more).encode() + b"\r\n"


class FakeGpsd:
    """Sends only what it is told to, to the last client that asked to watch."""

    def __init__(self) -> None:
        self._server = socket.create_server((HOST, 0))
        self.address = f"{HOST}:{self._server.getsockname()[1]}"
        self.clients: list[socket.socket] = []
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self) -> None:
        with contextlib.suppress(OSError):
            while True:
                client, _ = self._server.accept()
                if client.recv(1_024).startswith(b"?WATCH="):
                    self.clients.append(client)

    def send(self, data: bytes) -> None:
        wait_for(lambda: self.clients and self.clients[-1].fileno() >= 0, "a client")
        self.clients[-1].sendall(data)

    def hang_up(self) -> None:
        for client in self.clients:
            client.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._server.shutdown(socket.SHUT_RDWR)
        self._server.close()
        self.hang_up()
