"""Proxies that see whole MQTT packets: a poor link, and a broker with AWS IoT Core's limits."""

import contextlib
import select
import socket
import threading
import time
from collections.abc import Iterator

from rig.raw_mqtt import packet, read_packet
from rig.relay import Relay

PUBLISH, SUBSCRIBE, UNSUBSCRIBE = 3, 8, 10
Packet = tuple[int, bytes]


def first_text(body: bytes) -> str:
    """A PUBLISH's topic."""
    return body[2 : 2 + int.from_bytes(body[:2])].decode()


class PacketProxy(Relay):
    """Passes MQTT on to another loopback port. Subclasses change what passes."""

    def __init__(self, target_port: int) -> None:
        self._clients: list[socket.socket] = []
        super().__init__(target_port)

    @property
    def connections(self) -> int:
        return len(self._clients)

    def cut(self) -> None:
        for client in self._clients:
            with contextlib.suppress(OSError):
                client.shutdown(socket.SHUT_RDWR)

    def upward(self, client: socket.socket) -> Iterator[Packet]:
        """The connection ends when this does."""
        while True:
            yield read_packet(client)

    def downward(self, broker: socket.socket) -> Iterator[Packet]:
        while True:
            yield read_packet(broker)

    def _join(self, near: socket.socket, far: socket.socket) -> None:
        self._clients.append(near)
        for way in ((self.upward(near), near, far), (self.downward(far), far, near)):
            threading.Thread(target=_pump, args=way, daemon=True).start()


def _pump(packets: Iterator[Packet], source: socket.socket, sink: socket.socket) -> None:
    with contextlib.suppress(OSError, ValueError):
        sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        for kind, body in packets:
            sink.sendall(packet(kind, body))
    for end in (source, sink):
        with contextlib.suppress(OSError):
            end.shutdown(socket.SHUT_RDWR)
    source.close()


class PoorLink(PacketProxy):
    """Slow on the way up, and cut whenever a connection has brought down so many bytes."""

    def __init__(self, target_port: int, up_bits_per_s: float = 1e12, cut_bytes: float = 1e12):
        self.up_bits_per_s, self.cut_bytes = up_bits_per_s, cut_bytes
        self.down_bytes = 0
        self.published: list[tuple[str, int]] = []  # each topic and size, as it enters the link
        super().__init__(target_port)

    def upward(self, client: socket.socket) -> Iterator[Packet]:
        for kind, body in super().upward(client):
            if kind >> 4 == PUBLISH:
                self.published.append((first_text(body), len(body)))
            # With the headers of TCP and IP on each segment.
            time.sleep(8 * (len(body) + 52 * (1 + len(body) // 1_448)) / self.up_bits_per_s)
            yield kind, body

    def downward(self, broker: socket.socket) -> Iterator[Packet]:
        passed_bytes = 0
        for kind, body in super().downward(broker):
            passed_bytes += len(body)
            self.down_bytes += len(body)
            if passed_bytes > self.cut_bytes:
                return
            yield kind, body


class AwsLimits(PacketProxy):
    """For MQTT 5 clients. It hangs up on one that breaks a limit, and notes which.

    A wildcard gets no retained messages, and messages come late and in reverse.
    """

    def __init__(self, target_port: int) -> None:
        self.broken: list[str] = []
        super().__init__(target_port)

    def upward(self, client: socket.socket) -> Iterator[Packet]:
        subscriptions: set[str] = set()
        for kind, body in super().upward(client):
            filters = []
            if kind >> 4 == SUBSCRIBE:
                changed, at = bytearray(body), 3  # after the id and no properties
                while at < len(body):
                    filters.append(name := first_text(body[at:]))
                    at += 3 + len(name.encode())
                    changed[at - 1] |= 0x20 * bool(set(name) & set("+#"))  # retain handling 2
                body = bytes(changed)
                subscriptions.update(filters)
            elif kind >> 4 == UNSUBSCRIBE:
                subscriptions.discard(first_text(body[3:]))
            limits = {
                "8 filters a SUBSCRIBE": len(filters) > 8,
                "50 subscriptions": len(subscriptions) > 50,
                "128 kB": len(body) > 2**17,
                "7 slashes": kind >> 4 == PUBLISH and first_text(body).count("/") > 7,
            }
            if broken := [name for name, is_broken in limits.items() if is_broken]:
                self.broken += broken
                return
            yield kind, body

    def downward(self, broker: socket.socket) -> Iterator[Packet]:
        held: list[Packet] = []
        while True:
            while held and not select.select([broker], [], [], 0.06)[0]:
                yield held.pop()
            if (arrived := read_packet(broker))[0] >> 4 == PUBLISH:
                held.append(arrived)
            else:
                yield arrived
