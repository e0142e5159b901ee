"""The aarch64 instructions that a step takes, counted under QEMU. These are not timings."""

import os
import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path

import click
import numpy as np

from bench.counted_steps import YAMNET_STEPS
from bench.datasets import read_scenes
from bench.report import print_table
from bench.yamnet_peer import RATE_HZ, STEP_SAMPLES
from rig.aarch64 import CPUS, EmulatedPi

_TOOLS = Path(__file__).parents[1]
# The second stage starts with looks in hand, which the warm-up spends.
_WARM_UP_STEPS, _COUNTED_STEPS = 90, 470


def build_counter(folder: Path) -> tuple[str, str]:
    """QEMU's options for it."""
    source, plugin = Path(__file__).with_name("count_instructions.c"), folder / "count.so"
    subprocess.run(["gcc", "-O2", "-shared", "-fPIC", "-o", plugin, source], check=True)
    return "-plugin", str(plugin)


def counted(command: Sequence[object]) -> list[int]:
    """The instructions between each pair of its signals."""
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    totals = list(map(int, subprocess.check_output([*map(str, command)], env=environment).split()))
    return [after - before for before, after in zip(totals[::2], totals[1::2], strict=True)]


@click.command()
@click.argument("scenes", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.argument("yamnet", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.option("--model", "models", multiple=True, default=["general", "general-lite"])
def main(scenes: Path, yamnet: Path, models: tuple[str, ...]) -> None:
    audio = np.concatenate([scene.read(RATE_HZ) for scene in read_scenes(scenes / "events")[:6]])
    blocks = audio[: (_WARM_UP_STEPS + _COUNTED_STEPS) * STEP_SAMPLES].reshape(-1, STEP_SAMPLES)
    rows = []
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        pi, counter = EmulatedPi(folder, _TOOLS.parent), build_counter(folder)
        np.save(saved := folder / "audio.npy", blocks)
        for cpu in CPUS:
            python = pi.python(cpu, *counter, path=_TOOLS)
            arguments = (saved, _WARM_UP_STEPS, yamnet, *models)
            theirs, *ours = counted([*python, "-m", "bench.counted_steps", *arguments])
            peer, own = theirs / YAMNET_STEPS, np.divide(ours, _COUNTED_STEPS)
            rows.append(
                [cpu, f"{peer / 1e6:.1f}", *(f"{x / 1e6:.2f} ({x / peer:.3f})" for x in own)]
            )
    print_table(
        ["millions a step (share of YAMNet's)", "YAMNet", *(f"`{x}`" for x in models)], rows
    )


if __name__ == "__main__":
    main()
