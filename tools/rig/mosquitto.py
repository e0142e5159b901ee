"""A real Mosquitto on a free port, a subscriber, and a proxy whose connections can be cut."""

import contextlib
import getpass
import json
import os
import shutil
import signal
import socket
import subprocess
import threading
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import paho.mqtt.client as paho
from paho.mqtt.enums import CallbackAPIVersion

from earmark.demo.broker import HOST
from rig.ports import spare_port
from rig.relay import Relay
from rig.waiting import wait_for


class Mosquitto:
    """`settings` follow the listener. `config` replaces the whole file, and is given the ports."""

    def __init__(
        self, folder: Path, settings: str = "allow_anonymous true", config: str | None = None
    ) -> None:
        self.port = spare_port()
        self.url = f"mqtt://{HOST}:{self.port}"
        self.websocket_port = spare_port()
        self._config = folder / f"mosquitto-{self.port}.conf"
        text = config or f"listener {{port}} {HOST}\nmax_queued_messages 0\n{settings}"
        self._ports = [self.port, *([self.websocket_port] if "{websocket_port}" in text else [])]
        text = text.format(port=self.port, websocket_port=self.websocket_port)
        self._config.write_text(f"user {getpass.getuser()}\n{text}\n")
        self._process: subprocess.Popen[bytes] | None = None

    def start(self) -> Self:
        program = shutil.which("mosquitto", path=f"{os.environ['PATH']}:/usr/sbin") or "mosquitto"
        with self._config.with_suffix(".log").open("ab") as log:
            self._process = subprocess.Popen([program, "-c", self._config], stdout=log, stderr=log)
        wait_for(lambda: all(map(_is_listening, self._ports)), "Mosquitto", 30)
        return self

    @property
    def pid(self) -> int:
        assert self._process
        return self._process.pid

    def reload(self) -> None:
        """It serves no client until it has finished, so what follows sees the new files."""
        log = self._config.with_suffix(".log")
        before = log.read_text().count("Reloading config")
        os.kill(self.pid, signal.SIGHUP)
        wait_for(lambda: log.read_text().count("Reloading config") > before, "the reload")

    def stop(self) -> None:
        if self._process:
            self._process.terminate()
            self._process.wait()

    def kill(self) -> None:
        """A crash, which saves nothing."""
        assert self._process
        self._process.kill()
        self._process.wait()

    __enter__ = start

    def __exit__(self, *_: object) -> None:
        self.stop()


def _is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex((HOST, port)) == 0


def persistent_broker(folder: Path) -> Mosquitto:
    """Anonymous, and saved whenever it stops cleanly."""
    return Mosquitto(
        folder, f"allow_anonymous true\npersistence true\npersistence_location {folder}/"
    )


@dataclass(frozen=True)
class Received:
    topic: str
    payload: bytes
    retained: bool
    qos: int
    unix_s: float


class Subscriber:
    """Its session lasts, so a broker with persistence keeps its messages over a restart."""

    def __init__(
        self,
        port: int,
        topic: str = "#",
        login: tuple[str, str] | None = None,
        ca_file: Path | None = None,
    ) -> None:
        self.messages: list[Received] = []
        subscribed = threading.Event()
        self.client = client = paho.Client(
            CallbackAPIVersion.VERSION2, f"rig-{time.monotonic_ns()}", clean_session=False
        )
        if login:
            client.username_pw_set(*login)
        if ca_file:
            client.tls_set(str(ca_file))
        client.reconnect_delay_set(1, 1)

        @client.connect_callback()
        def subscribe(*_: object) -> None:
            client.subscribe(topic, qos=1)

        client.on_subscribe = lambda *_: subscribed.set()
        client.on_message = lambda _client, _data, message: self.messages.append(
            Received(
                message.topic, bytes(message.payload), message.retain, message.qos, time.time()
            )
        )
        client.connect(HOST, port)
        client.loop_start()
        wait_for(subscribed.is_set, "the subscription", 10)

    def under(self, leaf: str) -> list[Received]:
        return [message for message in self.messages if message.topic.endswith(f"/{leaf}")]

    def decoded(self, leaf: str) -> list[dict[str, Any]]:
        return [json.loads(message.payload) for message in self.under(leaf)]

    def events(self) -> list[dict[str, Any]]:
        """In the order of their first arrival, without repeats."""
        first: dict[tuple[str, str], dict[str, Any]] = {}
        for event in self.decoded("event"):
            first.setdefault((event["id"], event["phase"]), event)
        return list(first.values())

    def wait_for(self, leaf: str, timeout_s: float = 40, after: int = 0, **fields: object) -> Any:
        """The first message with these fields, leaving out the first `after` under `leaf`."""

        def find() -> dict[str, Any] | None:
            found = (m for m in self.decoded(leaf)[after:] if fields.items() <= m.items())
            return next(found, None)

        return wait_for(find, f"{leaf} with {fields}", timeout_s)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.client.disconnect()
        self.client.loop_stop()


class Proxy(Relay):
    """Passes TCP on to another loopback port."""

    def __init__(self, target_port: int) -> None:
        self._sockets: list[socket.socket] = []
        self.bytes_per_s: float | None = None  # each way
        self.swallowing = False  # while set, bytes vanish as on a dead radio link
        super().__init__(target_port)

    def _join(self, near: socket.socket, far: socket.socket) -> None:
        self._sockets += [near, far]
        for ends in ((near, far), (far, near)):
            threading.Thread(target=self._pump, args=ends, daemon=True).start()

    def _pump(self, source: socket.socket, sink: socket.socket) -> None:
        with contextlib.suppress(OSError):
            while data := source.recv(256 if self.bytes_per_s else 65_536):
                if bytes_per_s := self.bytes_per_s:
                    time.sleep(len(data) / bytes_per_s)
                if not self.swallowing:
                    sink.sendall(data)
        with contextlib.suppress(OSError):
            sink.shutdown(socket.SHUT_RDWR)

    def cut(self) -> None:
        while self._sockets:
            with contextlib.suppress(OSError), self._sockets.pop() as sock:
                sock.shutdown(socket.SHUT_RDWR)
        self.swallowing = False
