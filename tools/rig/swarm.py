"""Many simulated devices, each with a connection of its own.

They speak just enough MQTT 3.1.1 by hand, since a thousand paho clients would use up the machine.
"""

import random
import resource
import socket
import struct
import time
from collections.abc import Callable
from typing import Self

from earmark.demo.broker import HOST
from earmark.inference.store import load_model
from earmark.messages.common import ONLINE, topic
from earmark_host.fleet import simulation
from rig.raw_mqtt import packet, text

_ANSWER_BYTES = 4  # of a CONNACK, and of a PUBACK


def allow_many_sockets() -> None:
    """Also for the processes that are started afterwards."""
    highest = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(highest, 16_384), highest))


class Swarm:
    def __init__(self, port: int, count: int) -> None:
        self._sockets = {
            f"sim-{n:04}": socket.create_connection((HOST, port), 30) for n in range(count)
        }
        self._sent = dict.fromkeys(self._sockets, 0)
        self._labels = load_model("general").card.labels
        self.events: set[tuple[str, str]] = set()
        self.event_bytes = 0
        for device, sock in self._sockets.items():
            sock.sendall(packet(0x10, text("MQTT") + b"\4\2\0\0" + text(device)))
            self._publish(device, "status", ONLINE, retain=True)
            self._publish(device, "health", simulation.health(device), retain=True)

    def _publish(self, device: str, leaf: str, payload: bytes, retain: bool = False) -> int:
        self._sent[device] += 1
        body = text(topic(device, leaf)) + struct.pack(">H", self._sent[device]) + payload
        self._sockets[device].sendall(data := packet(0x32 | retain, body))
        return len(data) + _ANSWER_BYTES

    def run(self, messages_per_s: int, length_s: float, at_time: Callable[[float], None]) -> float:
        """Starts and ends at that rate. Returns the seconds until the broker had taken them all."""
        rng, devices, began_s = random.Random(0), list(self._sockets), time.monotonic()
        for number in range(round(messages_per_s * length_s / 2)):
            if (early_s := began_s + 2 * number / messages_per_s - time.monotonic()) > 0:
                time.sleep(max(early_s, 0.005))
            at_time(time.monotonic() - began_s)
            device, event_id = rng.choice(devices), f"{rng.getrandbits(128):032x}"
            for payload in simulation.event_pair(
                device, rng.choice(self._labels), time.time(), id=event_id
            ):
                self.event_bytes += self._publish(device, "event", payload)
            self.events.add((device, event_id))
        for device, sock in self._sockets.items():
            with sock.makefile("rb") as answers:
                wanted = _ANSWER_BYTES * (1 + self._sent[device])
                if len(answers.read(wanted)) < wanted:
                    raise ConnectionError(f"The broker dropped {device}")
        return time.monotonic() - began_s

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for sock in self._sockets.values():
            sock.close()
