"""Eight cameras in one `earmark run`, beside one alone. Twelve minutes."""

import contextlib
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import click
import numpy as np

from bench.datasets import read_scenes
from bench.report import Target, print_figures
from earmark.support.process_stats import cpu_s, memory_mb
from rig.device import Device
from rig.mosquitto import Mosquitto, Subscriber
from rig.streams import Track, aac_track, camera, serving

CAMERAS, RATE_HZ = 8, 48_000
_SCENES_EACH = 2
_SETTLE_S = 5


@dataclass(frozen=True)
class Cost:
    """Of one process, after it had settled."""

    core_share: float
    peak_mb: float
    overruns: int
    openings: int
    fewest_events: int  # of any input


def listen(tracks: list[Track], length_s: float) -> Cost:
    with contextlib.ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        broker = stack.enter_context(Mosquitto(folder))
        subscriber = stack.enter_context(Subscriber(broker.port))
        addresses = [stack.enter_context(serving(camera(x, speed=1, repeats=True))) for x in tracks]
        (config := folder / "cameras.toml").write_text(
            "".join(
                f'[[inputs]]\nname = "{number}"\nsource = "rtsp://{address}/audio"\n'
                for number, address in enumerate(addresses)
            )
        )
        flags = ("--config", config, "--broker", broker.url, "--state-dir", folder / "state")
        device = stack.enter_context(Device(*flags, "--accelerator=cpu"))
        device.wait_for_log("Listening to", count=len(tracks))
        time.sleep(_SETTLE_S)
        pid = device.process.pid
        began_s, before_s = time.monotonic(), cpu_s(pid)
        time.sleep(length_s)
        share = (cpu_s(pid) - before_s) / (time.monotonic() - began_s)
        peak_mb = memory_mb(pid, peak=True)
        device.stop()
        overruns = subscriber.wait_for("health", state="stopped")["overruns"]
        names = [event["input"] for event in subscriber.events() if event["phase"] == "end"]
        fewest = min(names.count(str(number)) for number in range(len(tracks)))
        return Cost(share, peak_mb, overruns, device.log.count("Listening to"), fewest)


@click.command()
@click.argument("scenes", type=Path)
@click.option("--minutes", default=10.0, show_default=True)
def main(scenes: Path, minutes: float) -> None:
    audio = [x.read(RATE_HZ) for x in read_scenes(scenes / "events")[: CAMERAS * _SCENES_EACH]]
    tracks = [aac_track(np.concatenate(audio[n::CAMERAS]), RATE_HZ) for n in range(CAMERAS)]
    one, eight = listen(tracks[:1], 12 * minutes), listen(tracks, 60 * minutes)
    ratio = eight.core_share / CAMERAS / one.core_share
    print_figures(
        [
            ("one camera: CPU, % of a core", 100 * one.core_share, 1, None),
            ("one camera: peak resident memory, MB", one.peak_mb, 0, None),
            ("eight: CPU, % of a core", 100 * eight.core_share, 1, None),
            ("each of the eight over one alone", ratio, 2, Target(high=1.2)),
            ("eight: peak resident memory, MB", eight.peak_mb, 0, Target(high=160)),
            (f"overruns in {minutes:g} minutes", eight.overruns, 0, Target(high=0)),
            ("streams that had to be opened again", eight.openings - CAMERAS, 0, Target(high=0)),
            ("events from the quietest camera", eight.fewest_events, 0, Target(low=1)),
        ]
    )


if __name__ == "__main__":
    main()
