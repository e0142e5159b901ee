"""`earmark detect`: on a folder, on one long file with two cores, and on ten times the audio."""

import contextlib
import os
import subprocess
import tempfile
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import click
import numpy as np
import soundfile
import soxr

from bench.datasets import read_scenes
from bench.report import Target, print_figures, print_table
from bench.yamnet_peer import RATE_HZ, Yamnet
from earmark.support.arrays import Floats
from earmark.support.process_stats import memory_mb
from rig.device import EARMARK

FILES, FILE_S = 12, 300
_YAMNET_WINDOW_SAMPLES = 15_600
# Rates in Hz, and hours.
_LONG = {"16kHz-10h.wav": (16_000, 10), "48kHz-4h.flac": (48_000, 4)}
_ROUNDS = 3


def write(path: Path, samples: Floats, length_s: int, rate_hz: int = RATE_HZ) -> None:
    with soundfile.SoundFile(path, "w", rate_hz, 1, "PCM_16") as file:
        for _ in range(length_s * rate_hz // len(samples)):
            file.write(samples)


def detect(path: Path, jobs: int, cores: Sequence[int], *flags: str) -> tuple[float, float]:
    """The seconds from the command to its exit, and its peak memory in MB."""
    command = ["taskset", "-c", ",".join(map(str, cores)), *EARMARK, "detect", str(path)]
    began_s = time.perf_counter()
    process = subprocess.Popen(
        [*command, f"--jobs={jobs}", "--accelerator=cpu", *flags], stdout=subprocess.DEVNULL
    )
    peak_mb = 0.0
    while process.poll() is None:
        with contextlib.suppress(OSError, ValueError):  # it may just have exited
            peak_mb = memory_mb(process.pid, peak=True)
        time.sleep(0.05)
    if process.returncode:
        raise click.ClickException("`earmark detect` failed")
    return time.perf_counter() - began_s, peak_mb


def _long_row(
    path: Path, audio: Floats, rate_hz: int, hours: int, cores: Sequence[int]
) -> list[str]:
    """`apart` is what the machine itself gains from its second core, with a process on each."""
    samples = soxr.resample(audio, RATE_HZ, rate_hz).clip(-1, 1)
    write(path, samples, 3_600 * hours, rate_hz)
    tables, rounds = [path.with_suffix(f".{jobs}.tsv") for jobs in (1, 2)], []
    for _ in range(_ROUNDS):
        one_s, two_s = (detect(path, n, cores[:n], f"-o{tables[n - 1]}")[0] for n in (1, 2))
        with ThreadPoolExecutor() as pool:
            apart_s = max(pool.map(lambda core: detect(path, 1, [core])[0], cores[:2]))
        rounds.append((one_s, one_s / two_s, 2 * one_s / apart_s))
    path.unlink()
    figures = np.median(rounds, axis=0).tolist()
    one, gain, apart = (f"{figure:.2f}" for figure in figures)
    same = "yes" if tables[0].read_bytes() == tables[1].read_bytes() else "**no**"
    return [path.name, one, gain, Target(low=1.7).verdict(figures[1]), apart, same]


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
@click.argument("part", type=click.Choice(["speed", "long", "memory"]))
def main(scenes: Path, yamnet: Path, part: str) -> None:
    audio = np.concatenate([scene.read(RATE_HZ) for scene in read_scenes(scenes / "events")])
    cores, hour_s = sorted(os.sched_getaffinity(0)), FILES * FILE_S
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        if part == "long":
            rows = [_long_row(folder / name, audio, *form, cores) for name, form in _LONG.items()]
            header = ["file", "one core, s", "two over one", "target", "apart", "same table"]
            print_table(header, rows)
            return
        if part == "memory":
            peaks_mb = []
            for hours in (1, 10):
                write(folder / "long.wav", np.resize(audio, 1_800 * RATE_HZ), 3_600 * hours)
                peaks_mb.append(detect(folder / "long.wav", 1, cores)[1])
            peaks = [
                ("peak MB for one hour", peaks_mb[0], 1, None),
                ("for ten hours", peaks_mb[1], 1, None),
            ]
            print_figures([*peaks, ("their ratio", peaks_mb[1] / peaks_mb[0], 3, Target(high=1.1))])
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
