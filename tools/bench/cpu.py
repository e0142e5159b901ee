"""The CPU time of a step, from samples to events, beside YAMNet's. Leave the machine idle."""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # before NumPy loads

import time
from collections.abc import Callable, Sequence
from pathlib import Path

import click
import numpy as np

import earmark
from bench.datasets import read_scenes
from bench.report import Target, print_table
from bench.yamnet_peer import RATE_HZ, STEP_S, STEP_SAMPLES, Yamnet
from earmark.inference.network import open_interpreter
from earmark.inference.store import GENERAL, GENERAL_LITE, load_model
from earmark.support.arrays import Floats

Step = Callable[[Floats], object]

_PASSES, _TURNS, _PACED_STEPS = 7, 10, 60
_TARGETS = {  # flat out, and in real time
    GENERAL: (Target(high=0.25), Target(high=0.28)),
    GENERAL_LITE: (Target(high=0.14), None),
}


def step_costs_ms(steps: Sequence[Step], blocks: Floats, paced: bool) -> np.ndarray:
    """Each one's mean CPU time a step. They take turns, so a change in the machine hits all."""
    totals_s = np.zeros(len(steps))
    for turn in np.array_split(blocks, _TURNS):
        for index, step in enumerate(steps):
            for block in turn:
                time.sleep(STEP_S) if paced else None
                began_s = time.thread_time()
                step(block)
                spent_s = time.thread_time() - began_s
                totals_s[index] += spent_s
    return 1e3 * totals_s / len(blocks)


@click.command()
@click.argument("scenes", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.argument("yamnet", type=click.Path(exists=True, dir_okay=False, path_type=Path))
def main(scenes: Path, yamnet: Path) -> None:
    audio = np.concatenate([scene.read(RATE_HZ) for scene in read_scenes(scenes / "events")[:20]])
    blocks = audio[: len(audio) // STEP_SAMPLES * STEP_SAMPLES].reshape(-1, STEP_SAMPLES)
    bare, _ = open_interpreter(load_model(GENERAL))
    steps: dict[str, Step] = {
        "YAMNet": Yamnet(yamnet).step,
        **{name: earmark.load_detector(name, accelerator="cpu").push for name in _TARGETS},
        "LiteRT's call of general's first stage": lambda _: bare.invoke(),
    }
    passes = [step_costs_ms([*steps.values()], blocks, paced=False) for _ in range(_PASSES)]
    paced = step_costs_ms([*steps.values()], blocks[:_PACED_STEPS], paced=True)
    rows: list[list[str]] = [[name] for name in steps]
    for pace, costs_ms in enumerate((np.median(passes, axis=0), paced)):
        for row, cost_ms in zip(rows, costs_ms, strict=True):
            share, target = cost_ms / costs_ms[0], _TARGETS.get(row[0], (None, None))[pace]
            row += [f"{cost_ms:.2f}", f"{share:.3f}", target.verdict(share) if target else ""]
    columns = ("share", "target")
    print_table(["", "flat out, ms", *columns, "in real time, ms", *columns], rows)


if __name__ == "__main__":
    main()
