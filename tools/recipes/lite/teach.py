"""Stores `general`'s tags for each step of the rendered scenes. mn04's are for a whole scene."""

import logging
from collections.abc import Iterable
from pathlib import Path

import click
import keras
import numpy as np

from earmark.support.files import replacing
from earmark_export.checkpoint import load_checkpoint
from earmark_export.networks.mobilenet import TAG_FLOOR, TAG_GAIN, TAGS_LAYER
from earmark_export.weights import restore_network
from recipes.general.fitting import begin_stage, in_batches
from recipes.general.spec import SPEC
from recipes.general.stored import scene_paths

_log = logging.getLogger(__name__)


def tags_paths(folder: Path, scenes: Iterable[Path]) -> dict[Path, Path]:
    """Where each file of scenes has its tags' logits, as (scenes, steps, tags)."""
    return {path: folder / f"{path.parent.name}-{path.name}" for path in scene_paths(scenes)}


@click.command()
@click.argument("out", type=Path)
@click.argument("teacher", type=click.Path(exists=True, path_type=Path))
@click.argument("scenes", type=click.Path(exists=True, path_type=Path), nargs=-1, required=True)
def main(out: Path, teacher: Path, scenes: tuple[Path, ...]) -> None:
    """Write into OUT what the checkpoint TEACHER hears. Files that are there already are kept."""
    begin_stage()
    network = restore_network(load_checkpoint(teacher), SPEC.scene_frames)
    tags_of = in_batches(keras.Model(network.input, network.get_layer(TAGS_LAYER).output))
    for source, path in tags_paths(out, scenes).items():
        if not path.exists():
            tags = tags_of(np.load(source, mmap_mode="r")["features"])
            with replacing(path) as partial, partial.open("wb") as file:
                np.save(file, (tags[:, :, 0] / TAG_GAIN + TAG_FLOOR).astype(np.float16))
            _log.info("Wrote %s", path.name)


if __name__ == "__main__":
    main()
