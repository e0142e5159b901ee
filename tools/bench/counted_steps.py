"""What `bench.instructions` runs under QEMU: AUDIO.npy WARM_UP_STEPS YAMNET MODEL..."""

import os
import sys
from collections.abc import Callable
from pathlib import Path

import numpy as np

import earmark
from bench.yamnet_peer import Yamnet
from earmark.support.arrays import Floats

YAMNET_STEPS = 5  # its work does not depend on the sound


def _count(step: Callable[[Floats], object], blocks: Floats, warm_up_steps: int) -> None:
    for number, block in enumerate(blocks):
        if number == warm_up_steps:
            os.getppid()  # the counter's signal
        step(block)
    os.getppid()


def main(audio: str, warm_up_steps: str, yamnet: str, *models: str) -> None:
    blocks = np.load(audio)
    _count(Yamnet(Path(yamnet)).step, blocks[: 1 + YAMNET_STEPS], 1)
    for model in models:
        _count(earmark.load_detector(model, accelerator="cpu").push, blocks, int(warm_up_steps))


if __name__ == "__main__":
    main(*sys.argv[1:])
