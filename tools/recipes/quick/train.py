"""Trains `general` further with less look-ahead, on pairs of scenes, and most on its first lag."""

from pathlib import Path

import click
import keras
import numpy as np
import tensorflow as tf

from earmark_export.checkpoint import load_checkpoint
from earmark_export.networks.bodies import PARTS
from earmark_export.training.losses import step_losses
from earmark_export.training.settings import Schedule
from earmark_export.training.steps import fit_steps
from earmark_export.weights import restore_network
from recipes.general.fitting import (
    add_early_noise,
    begin_stage,
    in_parts,
    keep_early_layers,
    with_taught_outputs,
)
from recipes.general.losses import Lesson, total_loss
from recipes.general.rates import rate_scales
from recipes.general.stored import open_scenes, validator, write_network
from recipes.quick.look_ahead import with_less_look_ahead
from recipes.quick.pairs import paired_batches
from recipes.quick.spec import IS_URGENT, QUICK_SPEC
from recipes.quick.teacher import last_presences, presence_loss, without_doubt

_BATCH, _PART_SCENES = 32, 8
_BODY_RATE = 0.55  # relative to the head's
_FIRST_LAG_WEIGHTS = np.where(IS_URGENT, 2, 1)
_OVERHANG_STEPS = 2  # the tags are late, so in these they still tell of the scene before


def _loss(model: keras.Model, taught: tf.Tensor, lesson: Lesson) -> tf.Tensor:
    scenes, *_, bands, _ = lesson.features.shape
    heard = model(tf.reshape(lesson.features, (scenes // 2, -1, bands, 1)), training=True)
    logits, tags, embedding = (tf.reshape(x, (scenes, -1, *x.shape[2:])) for x in heard)
    is_own = np.ones((*tags.shape[:2], 1, 1), np.float32)
    is_own[1::2, :_OVERHANG_STEPS] = 0
    logits = tf.reshape(logits, lesson.targets.shape)
    first = step_losses(lesson.targets, logits)[:, :, 0]
    by_step = tf.reduce_sum(first * lesson.known[:, None] * _FIRST_LAG_WEIGHTS, axis=-1)
    usual = total_loss(lesson, logits, tags * is_own, embedding)
    return usual + tf.reduce_mean(by_step) + presence_loss(taught, logits)


@click.command()
@click.argument("out", type=Path)
@click.argument("start", type=click.Path(exists=True, path_type=Path))
@click.argument("scenes", type=click.Path(exists=True, path_type=Path), nargs=-1, required=True)
@click.option("--steps", default=6_000, show_default=True)
def main(out: Path, start: Path, scenes: tuple[Path, ...], steps: int) -> None:
    """Go on from the checkpoint START, and write the weights to OUT.

    An interrupted run goes on from OUT's .resume file.
    """
    begin_stage()
    schedule = Schedule(steps, _BATCH, 0.0008, 0.85, weight_decay=0.05, seed=4, resume=True)
    keras.utils.set_random_seed(schedule.seed)
    files, general = open_scenes(scenes), without_doubt(load_checkpoint(start))
    taught, checkpoint = last_presences(general, files), with_less_look_ahead(general)
    network, single = (restore_network(checkpoint, n * QUICK_SPEC.scene_frames) for n in (2, 1))
    keep_early_layers(network)
    add_early_noise(network)
    model = with_taught_outputs(network)
    score_single = validator(single, scenes[0], QUICK_SPEC)

    def validate() -> dict[str, float]:
        single.set_weights(network.get_weights())
        return score_single()

    fit_steps(
        network.variables,
        in_parts(lambda own, *rest: _loss(model, own, Lesson(*rest)), _BATCH // _PART_SCENES),
        lambda first_step: paired_batches(files, taught, schedule, first_step),
        schedule,
        out.with_suffix(".resume"),
        validate,
        rate_scales(network, PARTS[QUICK_SPEC.body].shared, _BODY_RATE),
    )
    write_network(out, network, QUICK_SPEC)


if __name__ == "__main__":
    main()
