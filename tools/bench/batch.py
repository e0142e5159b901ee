"""`earmark detect` on a folder: beside YAMNet, with two jobs, and on ten times the audio."""

import contextlib
import os
import subprocess
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

import click
import numpy as np
import soundfile

from bench.datasets import read_scenes
from bench.report import Target, print_figures
from bench.yamnet_peer import RATE_HZ, Yamnet
from earmark.support.arrays import Floats
from earmark.support.process_stats import memory_mb
from rig.device import EARMARK

FILES, FILE_S = 12, 300
_YAMNET_WINDOW_SAMPLES = 15_600


def write(path: Path, samples: Floats, length_s: int) -> None:
    with soundfile.SoundFile(path, "w", RATE_HZ, 1, "PCM_16") as file:
        for _ in range(length_s * RATE_HZ // len(samples)):
            file.write(samples)


def detect(path: Path, jobs: int, cores: Sequence[int]) -> tuple[float, float]:
    """The seconds from the command to its exit, and its peak memory in MB."""
    command = ["taskset", "-c", ",".join(map(str, cores)), *EARMARK, "detect", str(path)]
    began_s = time.perf_counter()
    process = subprocess.Popen(
        [*command, f"--jobs={jobs}", "--accelerator=cpu"], stdout=subprocess.DEVNULL
    )
    peak_mb = 0.0
    while process.poll() is None:
        with contextlib.suppress(OSError, ValueError):  # it may just have exited
            peak_mb = memory_mb(process.pid, peak=True)
        time.sleep(0.05)
    if process.returncode:
        raise click.ClickException("`earmark detect` failed")
    return time.perf_counter() - began_s, peak_mb


def yamnet_s(model: Path, folder: Path) -> float:
    """From files to class scores, without its start-up, which Earmark's time includes."""
    yamnet, began_s = Yamnet(model), time.perf_counter()
    for path in sorted(folder.iterdir()):
        for window in soundfile.blocks(path, _YAMNET_WINDOW_SAMPLES, dtype="float32"):
            yamnet.step(window)
    return time.perf_counter() - began_s


@click.command()
@click.argument("scenes", type=Path)
@click.argument("yamnet", type=Path)
@click.argument("part", type=click.Choice(["speed", "memory"]))
def main(scenes: Path, yamnet: Path, part: str) -> None:
    audio = np.concatenate([scene.read(RATE_HZ) for scene in read_scenes(scenes / "events")])
    cores, hour_s = sorted(os.sched_getaffinity(0)), FILES * FILE_S
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        if part == "memory":
            peaks_mb = []
            for hours in (1, 10):
                write(folder / "long.wav", np.resize(audio, 1_800 * RATE_HZ), 3_600 * hours)
                peaks_mb.append(detect(folder / "long.wav", 1, cores)[1])
            rows = [
                ("peak MB for one hour", peaks_mb[0], 1, None),
                ("for ten hours", peaks_mb[1], 1, None),
            ]
            print_figures([*rows, ("their ratio", peaks_mb[1] / peaks_mb[0], 3, Target(high=1.1))])
            return
        for number, samples in enumerate(np.resize(audio, (FILES, FILE_S * RATE_HZ))):
            write(folder / f"{number}.wav", samples, FILE_S)
        peer_s, one_s, two_s = (
            yamnet_s(yamnet, folder),
            detect(folder, 1, cores[:1])[0],
            detect(folder, 2, cores)[0],
        )
    print_figures(
        [
            ("YAMNet with no overlap, times real time", hour_s / peer_s, 0, None),
            ("Earmark on one core, times real time", hour_s / one_s, 0, None),
            ("over YAMNet", peer_s / one_s, 2, Target(low=1.2)),
            ("two jobs over one", one_s / two_s, 2, Target(low=1.7)),
        ]
    )


if __name__ == "__main__":
    main()
