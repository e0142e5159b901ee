"""Random faults against a real device and broker, and a check of what arrived."""

import contextlib
import random
import resource
import shutil
import tempfile
import threading
import time
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from earmark.demo.sounds import RATE_HZ, make_scene
from earmark.outbox.events import read_messages
from earmark.outbox.file import OutboxFile
from rig.device import Device
from rig.mosquitto import Mosquitto, Proxy, Subscriber, persistent_broker
from rig.waiting import wait_for

FAULTS = ("kill", "restart_broker", "cut_connection", "fill_disk")
_SPEED = 25  # times real time, so that nearly every fault finds an event open


@dataclass(frozen=True)
class Outcome:
    faults: Counter[str]
    messages: int
    seen_stored: int  # found in the outbox after a kill
    stored_but_missing: int
    out_of_order: int
    unpaired: int
    repeats: int


class _Run:
    def __init__(self, folder: Path, broker: Mosquitto, proxy: Proxy, seed: int) -> None:
        self._state, self._broker, self._proxy = folder / "state", broker, proxy
        self._random = random.Random(seed)
        self._scene = make_scene()
        self.stored: list[list[tuple[str, str]]] = []
        self.device = self._start()

    def _start(self) -> Device:
        device = Device("--input", "-", "--broker", self._proxy.url, "--state-dir", self._state)
        self._feeding = threading.Event()
        self._feeder = threading.Thread(target=self._feed, args=[device, self._feeding])
        self._feeder.start()
        device.wait_for_log("Listening")
        return device

    def _feed(self, device: Device, done: threading.Event) -> None:
        with contextlib.suppress(ValueError):  # its input was closed
            while True:
                for second in self._scene.reshape(-1, RATE_HZ):
                    if done.wait(1 / _SPEED):
                        return
                    device.feed(second)

    def stop_feeding(self) -> None:
        self._feeding.set()
        self._feeder.join()

    def linger(self) -> None:
        time.sleep(self._random.uniform(0.2, 1.2))

    def kill(self) -> None:
        # Often with the link dead, so that messages are stored but not yet sent.
        self._proxy.swallowing = self._random.random() < 0.7
        self.linger()
        self.device.process.kill()
        self.stop_feeding()
        self.device.kill()
        self._proxy.cut()
        # Read from a copy, so that the device itself has to recover the file.
        with tempfile.TemporaryDirectory() as copy:
            shutil.copytree(self._state, copy, dirs_exist_ok=True)
            with contextlib.closing(OutboxFile(Path(copy))) as file:
                events = [event for _, event in read_messages(file, file.message_numbers())]
        self.stored.append([(n.id, "start" if n.is_start else "end") for n in events])
        self.device = self._start()

    def restart_broker(self) -> None:
        self._broker.stop()
        self.linger()
        self._broker.start()

    def cut_connection(self) -> None:
        self._proxy.swallowing = True
        self.linger()
        self._proxy.cut()

    def fill_disk(self) -> None:
        failures = self.device.log.count("Cannot write")
        recoveries = self.device.log.count("saved again")
        with no_room_for(self.device.process.pid):
            self.device.wait_for_log("Cannot write", failures + 1)
            self.linger()
        self.device.wait_for_log("saved again", recoveries + 1)


@contextlib.contextmanager
def no_room_for(pid: int) -> Iterator[None]:
    """Every write to a file fails for this process, as on a full disk. It needs no root."""
    before = resource.prlimit(pid, resource.RLIMIT_FSIZE)
    resource.prlimit(pid, resource.RLIMIT_FSIZE, (0, before[1]))
    try:
        yield
    finally:
        resource.prlimit(pid, resource.RLIMIT_FSIZE, before)


def run_faults(folder: Path, count: int, seed: int) -> Outcome:
    faults = [FAULTS[number % len(FAULTS)] for number in range(count)]
    random.Random(seed).shuffle(faults)
    with (
        persistent_broker(folder) as broker,
        Subscriber(broker.port, "earmark/+/event") as subscriber,
        Proxy(broker.port) as proxy,
    ):
        run = _Run(folder, broker, proxy, seed)
        try:
            for fault in faults:
                run.linger()
                getattr(run, fault)()
        finally:
            run.stop_feeding()
            with run.device:
                status = run.device.finish()
        if status:
            # Its back-off can outlast its patience. The outbox keeps the rest for the next run.
            with Device(
                "--input", "-", "--broker", proxy.url, "--state-dir", folder / "state"
            ) as last:
                last.feed(make_scene((), 1))
                last.finish()
        subscriber.client.publish("earmark/last/event", b'{"id": "", "phase": ""}', qos=1)
        wait_for(lambda: subscriber.messages[-1].topic == "earmark/last/event", "the last message")
        subscriber.messages.pop()
    return _judge(subscriber, run.stored, Counter(faults))


def _judge(
    subscriber: Subscriber, stored: list[list[tuple[str, str]]], faults: Counter[str]
) -> Outcome:
    events = subscriber.events()
    places = {(event["id"], event["phase"]): place for place, event in enumerate(events)}
    out_of_order = 0
    for queue in stored:
        arrived = [places[key] for key in queue if key in places]
        out_of_order += arrived != sorted(arrived)
    # Within a class, each start must be followed by its own end before the next start.
    unpaired = 0
    for label in {event["label"] for event in events}:
        own = [(event["id"], event["phase"]) for event in events if event["label"] == label]
        starts = [event_id for event_id, phase in own if phase == "start"]
        unpaired += sum((event_id, "end") not in places for event_id in starts)
        unpaired += sum((event_id, "start") not in places for event_id, _ in own)
        out_of_order += own != [
            (event_id, phase) for event_id in starts for phase in ("start", "end")
        ]
    keys = {key for queue in stored for key in queue}
    repeats = len(subscriber.messages) - len(events)
    return Outcome(
        faults, len(events), len(keys), len(keys - set(places)), out_of_order, unpaired, repeats
    )
