"""Masked scenes for the second stage, each beside a twin in which its sound is louder.

mn04 hears the twin, so the second stage learns to name a sound that mn04 itself would lose.
"""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import click
import numpy as np

from earmark.features.log_mel import log_mel
from earmark.support.files import replacing
from earmark_export.data.library import Library
from earmark_export.networks.spec import SCENE_STEPS
from recipes.general.render import THREADS, library_of, split_clips
from recipes.general.scenes import MASKED_KINDS, GeneralSynthesizer
from recipes.general.spec import SPEC

LIFT_DB = 12.0
_SEED = 9_000  # beyond those of the other scenes


def make_pairs(library: Library, count: int) -> np.ndarray:
    """(count, 2, frames, bands): the features as they are heard, and then lifted."""
    twins = [
        [GeneralSynthesizer(library, SPEC.classes, lift_db, {kind}) for lift_db in (0, LIFT_DB)]
        for kind in reversed(MASKED_KINDS)
    ]

    def pair(index: int) -> np.ndarray:
        length_samples = SCENE_STEPS * SPEC.step_samples
        scenes = (each.scene((_SEED, index), length_samples) for each in twins[index % len(twins)])
        return np.array([log_mel(scene.samples, SPEC.front_end) for scene in scenes], np.float16)

    with ThreadPoolExecutor(THREADS) as pool:
        return np.stack(list(pool.map(pair, range(count))))


@click.command()
@click.argument("out", type=Path)
@click.argument("clips", type=click.Path(exists=True, path_type=Path))
@click.option("--count", default=4_000, show_default=True, help="Of pairs, at 330 kB each.")
def main(out: Path, clips: Path, count: int) -> None:
    """Write pairs of the training clips to OUT."""
    pairs = make_pairs(library_of(split_clips(clips)[0]), count)
    with replacing(out) as path, path.open("wb") as file:
        np.save(file, pairs)


if __name__ == "__main__":
    main()
