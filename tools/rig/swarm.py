"""Many simulated devices, each with a connection of its own.

They speak just enough MQTT 3.1.1 by hand, since a thousand paho clients would use up the machine.
"""

import hashlib
import math
import random
import resource
import socket
import ssl
import struct
import time
from collections import defaultdict, deque
from collections.abc import Callable
from typing import Self

import msgspec

from earmark.demo.broker import HOST
from earmark.inference.store import load_model
from earmark.messages.common import ONLINE, timestamp, topic
from earmark.messages.receipts import (
    MAX_EVENTS_PER_REQUEST,
    RECEIPT_LEAF,
    REQUEST_LEAF,
    ReceiptRequest,
)
from earmark.messages.settings import DEFAULT_HEALTH_INTERVAL_S, EffectiveSettings
from earmark_host.fleet import simulation
from rig.raw_mqtt import packet, text

_ANSWER_BYTES = 4  # of a PUBACK
_PUBLISH, _PUBACK = 0x30, 0x40
_CONNECTING_AT_ONCE = 50  # Mosquitto lets only 100 connections wait to be accepted
_EVENT_S = 2
_REPORTS_PER_REQUEST = 2  # a device asks for a receipt about once a minute
_TOWNS, _TOWN_DEGREES = 10, 0.05
_HEALTH = {
    "model_sha256": hashlib.sha256().hexdigest(),
    "certificate_expires": timestamp(2_000_000_000),
    "settings": EffectiveSettings(classes=("siren", "horn"), remote=True, groups=("vans",)),
}


def allow_many_sockets() -> None:
    """Also for the processes that are started afterwards."""
    highest = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(highest, 16_384), highest))


class Swarm:
    """Vehicles in ten towns. Each event has a place and a bearing."""

    def __init__(self, port: int, count: int, tls: ssl.SSLContext | None = None) -> None:
        self._sockets: dict[str, socket.socket] = {}
        self._devices = [f"sim-{n:04}" for n in range(count)]
        self._sent = dict.fromkeys(self._devices, 0)
        self._unanswered = dict.fromkeys(self._devices, 0)
        self._unread = dict.fromkeys(self._devices, b"")
        self._unconfirmed: dict[str, list[str]] = defaultdict(list)
        self._ends: deque[tuple[float, str, str, bytes]] = deque()
        self._labels, self._rng = load_model("general").card.labels, random.Random(0)
        self._reporting_since_s: float | None = None
        self.events: set[tuple[str, str]] = set()
        self.event_bytes = self.health_bytes = self.reports = self.receipts = 0
        for number, device in enumerate(self._devices):
            sock = socket.create_connection((HOST, port), 60)
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
            self._sockets[device] = sock = tls.wrap_socket(sock) if tls else sock
            sock.sendall(packet(0x10, text("MQTT") + b"\4\2\0\0" + text(device)))
            sock.sendall(packet(0x82, b"\xff\xff" + text(topic(device, RECEIPT_LEAF)) + b"\0"))
            self._publish(device, "status", ONLINE, retain=True)
            self._report(device)
            if number % _CONNECTING_AT_ONCE == 0:
                self._read_answers(device)
        self.settle()

    def _publish(self, device: str, leaf: str, payload: bytes, retain: bool = False) -> int:
        self._sent[device] += 1
        self._unanswered[device] += 1
        number = struct.pack(">H", self._sent[device] % 60_000 + 1)
        data = packet(0x32 | retain, text(topic(device, leaf)) + number + payload)
        self._sockets[device].sendall(data)
        return len(data) + _ANSWER_BYTES

    def _report(self, device: str) -> None:
        report = simulation.health(device, **_HEALTH)
        self.health_bytes = self._publish(device, "health", report, retain=True)

    def _read_answers(self, device: str) -> None:
        unread = self._unread[device]
        while self._unanswered[device]:
            # The devices' answers are short, so a packet's length takes at most two bytes.
            head = 3 if unread[1:2] >= b"\x80" else 2
            length = sum(digit % 128 << 7 * at for at, digit in enumerate(unread[1:head]))
            if len(unread) >= head + length:
                self._unanswered[device] -= unread[0] == _PUBACK
                self.receipts += unread[0] == _PUBLISH
                unread = unread[head + length :]
            elif more := self._sockets[device].recv(65_536):
                unread += more
            else:
                raise ConnectionError(f"The broker dropped {device}")
        self._unread[device] = unread

    def settle(self) -> None:
        """Ends every event, and waits until the broker has taken all that was sent."""
        self._end_events(math.inf)
        for device in self._devices:
            self._read_answers(device)

    def keep_house(self) -> None:
        """Sends the health reports and requests for receipts that are due since the first call."""
        self._reporting_since_s = self._reporting_since_s or time.monotonic()
        rounds = (time.monotonic() - self._reporting_since_s) / DEFAULT_HEALTH_INTERVAL_S
        while self.reports < rounds * len(self._devices):
            turn, number = divmod(self.reports, len(self._devices))
            self._report(device := self._devices[number])
            self.reports += 1
            if (turn + number) % _REPORTS_PER_REQUEST == 0 and device in self._unconfirmed:
                ids = self._unconfirmed.pop(device)[:MAX_EVENTS_PER_REQUEST]
                request = ReceiptRequest(request=str(turn), events=dict.fromkeys(ids, "end"))
                self._publish(device, REQUEST_LEAF, msgspec.json.encode(request))

    def _begin_event(self, number: int, length_s: float = _EVENT_S) -> None:
        rng, device, town = self._rng, self._devices[number], number % _TOWNS
        event_id = f"{rng.getrandbits(128):032x}"
        start, end = simulation.event_pair(
            device,
            rng.choice(self._labels),
            time.time(),
            length_s,
            id=event_id,
            latitude=round(rng.gauss(45 + town, _TOWN_DEGREES), 6),
            longitude=round(rng.gauss(town, _TOWN_DEGREES), 6),
            bearing_deg=rng.randrange(45, 135),
            side="right",
        )
        self.event_bytes += self._publish(device, "event", start)
        self._ends.append((time.monotonic() + length_s, device, event_id, end))

    def _end_events(self, now_s: float) -> None:
        while self._ends and self._ends[0][0] <= now_s:
            _, device, event_id, end = self._ends.popleft()
            self.event_bytes += self._publish(device, "event", end)
            self.events.add((device, event_id))
            self._unconfirmed[device].append(event_id)

    def run(
        self, messages_per_s: float, length_s: float, at_time: Callable[[float], object]
    ) -> float:
        """Starts and ends at that rate. Returns the seconds until the broker had taken them all."""
        began_s = time.monotonic()
        for number in range(round(messages_per_s * length_s / 2)):
            if (early_s := began_s + 2 * number / messages_per_s - time.monotonic()) > 0:
                time.sleep(max(early_s, 0.005))
            at_time(time.monotonic() - began_s)
            self._begin_event(self._rng.randrange(len(self._devices)), min(_EVENT_S, length_s / 10))
            self._end_events(time.monotonic())
        self.settle()
        return time.monotonic() - began_s

    def burst(self, events_each: int) -> None:
        """Sends as fast as the broker takes it. All devices start an event before any ends it."""
        for _ in range(events_each):
            for number in range(len(self._devices)):
                self._begin_event(number)
                self.keep_house()
            self.settle()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for sock in self._sockets.values():
            sock.close()
