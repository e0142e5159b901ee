"""Trains a head further, on the stored outputs of its finished body.

A step then costs a tenth as much. The edges of events need far more steps than their classes do.
The stored outputs never vary, though, so a class that was already good comes to fit them and
ranks real recordings worse. Such classes are held to the scores that they had.
"""

from functools import partial
from pathlib import Path

import click
import keras
import numpy as np
import tensorflow as tf

from bench.wild_clips import ADDED
from earmark_export.checkpoint import load_checkpoint
from earmark_export.training.settings import Schedule
from earmark_export.training.steps import fit_steps
from earmark_export.weights import restore_network
from recipes.general.body_outputs import edge_batches, halves, through_body
from recipes.general.earlier import drift_loss, without_doubt
from recipes.general.fitting import begin_stage
from recipes.general.losses import head_loss
from recipes.general.spec import SPEC
from recipes.general.stored import open_scenes, validator, write_network

_HOLD_WEIGHTS = (2.0, 0.1, 0.1)  # of presence, onset and offset


@click.command()
@click.argument("out", type=Path)
@click.argument("weights", type=click.Path(exists=True, path_type=Path))
@click.argument("scenes", type=click.Path(exists=True, path_type=Path), nargs=-1, required=True)
@click.option("--steps", default=2_500, show_default=True)
@click.option("--every-class", is_flag=True, help="Hold none. Otherwise only the added ones learn.")
def main(out: Path, weights: Path, scenes: tuple[Path, ...], steps: int, every_class: bool) -> None:
    """Write all the weights to OUT. An interrupted run goes on from OUT's .resume file."""
    begin_stage()
    schedule = Schedule(steps, 16, 0.0015, fall_share=0.8, weight_decay=0.05, resume=True)
    keras.utils.set_random_seed(schedule.seed)
    classes = SPEC.classes if every_class else ADDED
    start = without_doubt(load_checkpoint(weights), classes)
    spec, learning = start.spec, np.isin(start.spec.classes, classes)
    network, earlier = (restore_network(start, 2 * spec.scene_frames) for _ in range(2))
    (body, head), (_, teacher) = halves(network, spec), halves(earlier, spec)
    stored = through_body(body, spec, open_scenes(scenes))
    batches = partial(edge_batches, stored, schedule)

    def loss_of(*arrays: tf.Tensor) -> tf.Tensor:
        targets, known, *heard = (tf.cast(array, tf.float32) for array in arrays)
        targets, known = (tf.reshape(x, (-1, *x.shape[2:])) for x in (targets, known))
        logits = tf.reshape(head(heard, training=True), targets.shape)
        taught = tf.reshape(teacher(heard), targets.shape)
        drift = sum(
            weight * drift_loss(taught[..., n], logits[..., n], ~learning)
            for n, weight in enumerate(_HOLD_WEIGHTS)
        )
        return head_loss(targets, known * learning.astype(np.float32), logits) + drift

    state_path, validate = out.with_suffix(".resume"), validator(network, scenes[0], spec)
    fit_steps(head.variables, loss_of, batches, schedule, state_path, validate)
    write_network(out, network, spec)


if __name__ == "__main__":
    main()
