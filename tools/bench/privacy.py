"""What clips with privacy on cost a device that runs `general`. Two and a half minutes."""

import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import click
import numpy as np

from bench.datasets import read_scenes
from bench.report import Target, print_figures
from earmark.demo.sounds import RATE_HZ
from earmark.support.process_stats import cpu_s
from rig.device import Device
from rig.streams import aac_track, camera, serving

_MEASURED_S, _SETTLE_S = 120, 5


@click.command()
@click.argument("scenes", type=click.Path(exists=True, file_okay=False, path_type=Path))
def main(scenes: Path) -> None:
    """Both devices run at once, so that a change in the machine hits both."""
    audio = np.concatenate([scene.read(RATE_HZ) for scene in read_scenes(scenes / "events")[:4]])
    track, pids = aac_track(audio, RATE_HZ), []
    with ExitStack() as stack:
        for flags in ([], ["--clips"]):
            address = stack.enter_context(serving(camera(track, speed=1, repeats=True)))
            folder = stack.enter_context(tempfile.TemporaryDirectory())
            flags += [f"--input=rtsp://{address}/audio", "--accelerator=cpu", "--state-dir", folder]
            device = stack.enter_context(Device(*flags))
            device.wait_for_log("Listening to")
            pids.append(device.process.pid)
        time.sleep(_SETTLE_S)
        before_s = np.array([*map(cpu_s, pids)])
        time.sleep(_MEASURED_S)
        without, with_clips = 100 * (np.array([*map(cpu_s, pids)]) - before_s) / _MEASURED_S
    print_figures(
        [
            ("CPU without clips, % of a core", without, 2, None),
            (
                "with clips and privacy, as a share of that",
                with_clips / without,
                2,
                Target(high=1.1),
            ),
        ]
    )


if __name__ == "__main__":
    main()
