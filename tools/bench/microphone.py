"""What a 48 kHz stereo microphone costs, beside a 16 kHz mono one."""

import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import click
import numpy as np

from bench import live
from bench.datasets import read_scenes
from bench.memory import joint_memory_mb
from bench.report import Target, print_figures
from earmark.demo.sounds import RATE_HZ
from earmark.inference.store import GENERAL_LITE
from earmark.support.process_stats import memory_mb, with_children
from rig.device import Device
from rig.microphone import SETTLE_S, VirtualMicrophone
from rig.mosquitto import Mosquitto

_FORMATS = ((16_000, 1), (48_000, 2))  # rates in Hz, and channels


@click.command()
@click.argument("scenes", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--model", default="general", show_default=True)
@click.option("--seconds", default=90, show_default=True)
def main(scenes: Path, model: str, seconds: int) -> None:
    """Both devices run at once, so that a change in the machine hits both."""
    audio = np.concatenate([scene.read(RATE_HZ) for scene in read_scenes(scenes / "events")[:9]])
    with ExitStack() as stack:
        folder, devices = Path(stack.enter_context(tempfile.TemporaryDirectory())), []
        broker = stack.enter_context(Mosquitto(folder))
        for rate_hz, channels in _FORMATS:
            layout = f"rate={rate_hz} channels={channels}"
            microphone = stack.enter_context(VirtualMicrophone().plug_in(layout))
            config = folder / f"{rate_hz}.toml"
            config.write_text(f"[input]\nrate_hz = {rate_hz}\nchannel_count = {channels}\n")
            flags = [f"--config={config}", f"--model={model}", f"--broker={broker.url}"]
            flags += [f"--device-id=at-{rate_hz}", f"--state-dir={folder / str(rate_hz)}"]
            devices.append(stack.enter_context(Device(*flags, environment=microphone.environment)))
            devices[-1].wait_for_log(f"at {rate_hz} Hz")
            microphone.play(audio, wait=False)
        time.sleep(SETTLE_S)
        mono, stereo = live.core_percents(devices, seconds)
        pids = with_children(devices[1].process.pid)
        (own_mb, *children_mb), joint_mb = (memory_mb(x, True) for x in pids), joint_memory_mb(pids)
    memory = Target(high=70) if model == GENERAL_LITE else None
    print_figures(
        [
            ("16 kHz mono: CPU, % of a core", mono, 2, None),
            ("48 kHz stereo, as a share of that", stereo / mono, 2, Target(high=1.25)),
            ("48 kHz stereo: peak resident memory of `run`, MB", own_mb, 0, memory),
            ("that of the process that records", sum(children_mb), 0, None),
            ("both at the end, with shared libraries counted once", joint_mb, 0, memory),
        ]
    )


if __name__ == "__main__":
    main()
