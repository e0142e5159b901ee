"""How long a clip holds up events on a slow link, with a real device. Four minutes."""

import random
import tempfile
import time
from pathlib import Path

import click

from bench.report import Target, print_figures
from earmark.demo.sounds import RATE_HZ, make_scene
from earmark.events import Event
from rig.clip_link import ClipDevice
from rig.mosquitto import Mosquitto, Subscriber
from rig.packet_proxy import PoorLink
from rig.waiting import wait_for

# The shipped threshold needs more of a siren than the 3 s after which its start is awaited.
_RULES = "[rules.siren]\nthreshold = 0.5\nearly_threshold = 0.5"


def _start_delays_s(device: ClipDevice, subscriber: Subscriber, count: int) -> list[float]:
    """From the moment that the device is given a siren to its start's arrival."""
    scene, rng, delays_s = make_scene([Event("siren", 1, 4)], 8), random.Random(0), []
    for _ in range(count):
        time.sleep(rng.uniform(1, 2))  # so that it meets the parts at every phase
        before, fed_unix_s = len(subscriber.under("event")), time.time()
        device.feed(scene[: 4 * RATE_HZ])
        subscriber.wait_for("event", 200, after=before, phase="start")
        delays_s.append(subscriber.under("event")[before].unix_s - fed_unix_s)
        device.feed(scene[4 * RATE_HZ :])
        subscriber.wait_for("event", 200, after=before, phase="end")
    return delays_s


def _run(bits_per_s: float, count: int, with_clips: bool) -> tuple[list[float], float]:
    """The delays, and the bits a second of clips that passed meanwhile."""
    with (
        tempfile.TemporaryDirectory() as folder,
        Mosquitto(Path(folder)) as broker,
        Subscriber(broker.port) as subscriber,
        PoorLink(broker.port, bits_per_s) as link,
        ClipDevice(Path(folder), link.url, subscriber, _RULES, with_clips) as device,
    ):
        device.offer_parts()
        device.hear_siren()
        if with_clips:
            wait_for(lambda: subscriber.under("clip/part"), "a clip's first part")
        began_s = time.monotonic()
        delays_s = _start_delays_s(device, subscriber, count)
        clip_bytes = sum(len(message.payload) for message in subscriber.under("clip/part"))
        return delays_s, 8 * clip_bytes / (time.monotonic() - began_s)


@click.command()
@click.option("--kbit", default=40.0, show_default=True, help="The link's kbit/s.")
@click.option("--events", default=40, show_default=True)
def main(kbit: float, events: int) -> None:
    alone_s, _ = _run(1_000 * kbit, events, with_clips=False)
    behind_s, clip_bits_per_s = _run(1_000 * kbit, events, with_clips=True)
    print_figures(
        [
            (
                f"shortest delay of an event at {kbit:g} kbit/s with no clip, s",
                min(alone_s),
                2,
                None,
            ),
            (f"longest of {events} while clips are sent, s", max(behind_s), 2, None),
            ("so a clip adds at most, s", max(behind_s) - min(alone_s), 2, Target(high=1)),
            ("clips sent meanwhile, kbit/s", clip_bits_per_s / 1_000, 0, Target(low=1)),
        ]
    )


if __name__ == "__main__":
    main()
