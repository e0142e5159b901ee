"""Trains `general-lite` on what `general` learned from, and on `general`'s own tags."""

from collections.abc import Iterator
from pathlib import Path

import click
import keras
import numpy as np
import tensorflow as tf

from earmark_export.checkpoint import load_checkpoint
from earmark_export.networks.bodies import PARTS
from earmark_export.networks.mobilenet import (
    TAG_FLOOR,
    TAG_GAIN,
)
from earmark_export.training.settings import Schedule
from earmark_export.training.steps import fit_steps
from earmark_export.weights import build_network, restore_network
from recipes.general.fitting import add_early_noise, begin_stage, in_parts, with_taught_outputs
from recipes.general.losses import Lesson, divergence, lesson_of, total_loss
from recipes.general.rates import rate_scales
from recipes.general.spec import LITE_SPEC, SPEC
from recipes.general.stored import drawn, frames_for, open_scenes, validator, varied, write_network
from recipes.lite.prune import start_from_general
from recipes.lite.teach import tags_paths

_PRUNING_SCENES = 128
_BATCH, _PART_SCENES = 32, 16
_BODY_RATE = 1.0  # relative to the head's: it has lost much, and must move far
_STEP_TAGS_WEIGHT = 0.5


def _batches(
    files: list[np.ndarray], tags: list[np.ndarray], schedule: Schedule, first_step: int
) -> Iterator[tuple[np.ndarray, ...]]:
    """The teacher's tags, and then a `Lesson`'s arrays."""
    for chosen, rng in drawn(files, schedule, first_step):
        scenes, taught = (
            np.array([x[file][index] for file, index in chosen]) for x in (files, tags)
        )
        features = varied(rng, frames_for(LITE_SPEC, scenes["features"]))
        yield taught.astype(np.float32), *lesson_of(scenes, features)


@click.command()
@click.argument("out", type=Path)
@click.argument("teacher", type=click.Path(exists=True, path_type=Path))
@click.argument("tags", type=click.Path(exists=True, path_type=Path))
@click.argument("scenes", type=click.Path(exists=True, path_type=Path), nargs=-1, required=True)
@click.option("--steps", default=8_000, show_default=True)
def main(out: Path, teacher: Path, tags: Path, scenes: tuple[Path, ...], steps: int) -> None:
    """Start from the checkpoint TEACHER, whose TAGS `teach` stored, and write the weights to OUT.

    An interrupted run goes on from OUT's .resume file.
    """
    begin_stage()
    schedule = Schedule(steps, _BATCH, 0.002, fall_share=0.7, weight_decay=0.05, resume=True)
    keras.utils.set_random_seed(schedule.seed)
    files = open_scenes(scenes)
    taught = [np.load(path) for path in tags_paths(tags, scenes).values()]
    network = build_network(LITE_SPEC, LITE_SPEC.scene_frames)
    general = restore_network(load_checkpoint(teacher), SPEC.scene_frames)
    start_from_general(network, general, files[0]["features"][:_PRUNING_SCENES])
    add_early_noise(network)
    model = with_taught_outputs(network)

    def loss_of(wanted: tf.Tensor, *arrays: tf.Tensor) -> tf.Tensor:
        lesson = Lesson(*arrays)
        logits, heard, embedding = model(lesson.features, training=True)
        by_tag = divergence(wanted, heard[:, :, 0] / TAG_GAIN + TAG_FLOOR)
        by_step = tf.reduce_mean(tf.reduce_sum(by_tag, axis=-1))
        return total_loss(lesson, logits, heard, embedding) + _STEP_TAGS_WEIGHT * by_step

    fit_steps(
        network.variables,
        in_parts(loss_of, _BATCH // _PART_SCENES),
        lambda first_step: _batches(files, taught, schedule, first_step),
        schedule,
        out.with_suffix(".resume"),
        validator(network, scenes[0], LITE_SPEC),
        rate_scales(network, PARTS[LITE_SPEC.body].shared, _BODY_RATE),
    )
    write_network(out, network, LITE_SPEC)


if __name__ == "__main__":
    main()
