"""A few simulated devices behind a real broker, collector and dashboard."""

import hashlib
import math
import random
import tempfile
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from earmark.config.web_address import Address
from earmark.demo import sounds
from earmark.demo.broker import HOST, embedded_broker
from earmark.events import Event
from earmark.messages.common import OFFLINE, ONLINE, timestamp, topic
from earmark.messages.settings import EffectiveSettings
from earmark.mqtt.broker import Broker
from earmark.mqtt.connection import Connection, Connector, Incoming
from earmark.recordings.flac import ClipAudio, encode_flac
from earmark.support.files import write_atomically
from earmark.support.stop import Stop
from earmark.web.server import serving
from earmark_host.consumer import consume
from earmark_host.fleet import simulation
from earmark_host.fleet.collector import Collector, fleet_subscriptions
from earmark_host.fleet.dashboard import make_app
from earmark_host.fleet.database import Database
from earmark_host.fleet.heartbeat import Heartbeat
from earmark_host.fleet.ingest import Batch
from earmark_host.serving.store import CLIP, folder_of

_MUTED = "The input sends only zeros. Check that it is connected and not muted."
_FULL = "The disk that holds /var/lib/earmark is full. Free some of it."
_MODEL, _OLDER_MODEL = (hashlib.sha256(name).hexdigest() for name in (b"new", b"old"))
# Each device's classes, and what is unusual in its health.
_DEVICES: dict[str, tuple[tuple[str, ...], dict[str, Any]]] = {
    "sim-van-1": (("siren", "horn"), {}),
    "sim-van-2": (("siren", "horn", "alarm"), {"outbox_depth": 1_840, "problems": [_FULL]}),
    "sim-van-3": (("siren", "horn"), {"version": "0.1.0", "model_sha256": _OLDER_MODEL}),
    "sim-van-4": (("siren", "horn"), {"certificate_expires": timestamp(time.time() + 9 * 86_400)}),
    "sim-marsh": (("bird", "frog", "insect"), {}),
    "sim-ridge": (("bird", "chainsaw"), {"clock_synced": False}),
    "sim-shed": (("dog",), {"state": "silent", "problems": [_MUTED], "input_level_dbfs": None}),
    "sim-orchard": (("bird",), {"state": "stopped"}),
}
_PAST_EVENTS = 400
_PAST_REPORTS, _REPORT_EVERY_S = 1_000, 600
_TROUBLED_FOR_S = 5 * 3_600
_CLIP_S = 3.0
_TOWN = (52.09, 5.12)  # a latitude and a longitude
_LAP_S = 2_400


def run_demo(port: int, stop: Stop, announce: Callable[[str], None]) -> None:
    with embedded_broker() as broker_port, tempfile.TemporaryDirectory() as name:
        broker, url, stems = (
            Broker(HOST, broker_port, is_old=True),
            f"sqlite:///{name}/fleet.db",
            Path(name) / "stems",
        )
        with (
            closing(Collector(url, stop)) as collector,
            serving(make_app(url, stems, None), Address(HOST, port)) as page,
            _simulated_devices(broker, stems, stop) as start_devices,
        ):
            _store_history(url)
            announce(page.url)
            heartbeat = Heartbeat(url)
            consume(
                broker,
                "collector",
                fleet_subscriptions(),
                collector.take,
                stop,
                on_ready=start_devices,
                announce=heartbeat.follow,
                tidy=heartbeat.tick,
            )


@contextmanager
def _simulated_devices(broker: Broker, stems: Path, stop: Stop) -> Iterator[Callable[[], None]]:
    """They end before the broker and the folder that they write to are taken away."""
    ready = threading.Event()
    thread = threading.Thread(target=_simulate, args=[broker, stems, ready, stop])
    thread.start()
    try:
        yield ready.set
    finally:
        stop.requested = True
        ready.set()
        thread.join()


def _store_history(url: str) -> None:
    """Straight into the database, so that the first view has it."""
    rng, messages = random.Random(1), []
    for device in rng.choices(list(_DEVICES), k=_PAST_EVENTS):
        onset_s = time.time() - rng.triangular(60, 86_400, 30_000)
        _, end = simulation.event_pair(
            device,
            rng.choice(_DEVICES[device][0]),
            onset_s,
            rng.uniform(1, 9),
            score=round(rng.uniform(0.6, 1), 2),
            **_whereabouts(device, onset_s, rng),
        )
        messages.append(Incoming(topic(device, "event"), end, 0, 1, False))
    for device, (_, unusual) in _DEVICES.items():
        for ago_s in range(_PAST_REPORTS * _REPORT_EVERY_S, 0, -_REPORT_EVERY_S):
            fields = {
                "time": timestamp(time.time() - ago_s),
                "input_level_dbfs": round(rng.gauss(-50, 6), 1),
            }
            if ago_s < _TROUBLED_FOR_S and "clock_synced" not in unusual:
                fields |= unusual
            report = _health(device, fields)
            messages.append(Incoming(topic(device, "health"), report, 0, 1, False))
            if fields.get("state") == "stopped":
                break
    with closing(Database(url, writer=True)) as database:
        Batch(messages).store(database)


def _whereabouts(device: str, at_s: float, rng: random.Random) -> dict[str, Any]:
    """Each van drives its own loop through the town. The other devices have no place."""
    if not device.startswith("sim-van"):
        return {}
    number, angle, bearing_deg = int(device[-1]), math.tau * at_s / _LAP_S, rng.randrange(360)
    return {
        "latitude": round(_TOWN[0] + 0.006 * number * math.sin(angle + number), 6),
        "longitude": round(_TOWN[1] + 0.016 * (6 - number) * math.cos(angle), 6),
        "bearing_deg": bearing_deg,
        "side": ("front", "right", "back", "left")[round(bearing_deg / 90) % 4],
    }


def _health(device: str, fields: dict[str, Any]) -> bytes:
    settings = EffectiveSettings(classes=_DEVICES[device][0], health_interval_s=_REPORT_EVERY_S)
    return simulation.health(device, settings=settings, **{"model_sha256": _MODEL} | fields)


def _simulate(broker: Broker, stems: Path, ready: threading.Event, stop: Stop) -> None:
    ready.wait()
    rng, connection = random.Random(0), Connector(broker, "devices", None, lambda: None).connect()
    while not stop.requested:
        for device, (_, unusual) in _DEVICES.items():
            if not (gone := unusual.get("state") == "stopped"):
                connection.publish(topic(device, "health"), _health(device, unusual), True)
            connection.publish(topic(device, "status"), OFFLINE if gone else ONLINE, True)
        _sound(connection, rng, stems, stop)
        connection.acknowledgements.clear()
    connection.close()


def _sound(connection: Connection, rng: random.Random, stems: Path, stop: Stop) -> None:
    device = rng.choice([name for name, (_, unusual) in _DEVICES.items() if "state" not in unusual])
    (labels, unusual), event_id = _DEVICES[device], uuid.uuid4().hex
    label, length_s = rng.choice(labels), rng.uniform(1, _CLIP_S)
    if label in (event.label for event in sounds.SCRIPT):
        samples = sounds.make_scene([Event(label, 0, length_s)], _CLIP_S)
        write_atomically(
            folder_of(stems, device, event_id) / CLIP,
            encode_flac(ClipAudio(samples, sounds.RATE_HZ)),
        )
    fields = {
        "id": event_id,
        "score": round(rng.uniform(0.6, 1), 2),
        "clock_synced": "clock_synced" not in unusual,
        **_whereabouts(device, time.time(), rng),
    }
    start, end = simulation.event_pair(device, label, time.time(), length_s, **fields)
    connection.publish(topic(device, "event"), start)
    stop.sleep(length_s)
    connection.publish(topic(device, "event"), end)
