"""Trains a checkpoint further on pairs of scenes, so that it hears a stream as it hears a clip."""

from pathlib import Path
from typing import NamedTuple

import click
import keras
import numpy as np
import tensorflow as tf

from bench.live import URGENT
from bench.wild_clips import ADDED
from earmark_export.checkpoint import load_checkpoint
from earmark_export.networks.bodies import PARTS
from earmark_export.training.losses import step_losses
from earmark_export.training.settings import Schedule
from earmark_export.training.steps import fit_steps
from earmark_export.weights import restore_network
from recipes.general.earlier import last_presences, presence_loss, without_doubt
from recipes.general.fitting import (
    add_early_noise,
    begin_stage,
    in_parts,
    keep_early_layers,
    with_taught_outputs,
)
from recipes.general.look_ahead import with_less_look_ahead
from recipes.general.losses import Lesson, total_loss
from recipes.general.pairs import paired_batches
from recipes.general.rates import rate_scales
from recipes.general.spec import SPEC
from recipes.general.stored import open_scenes, validator, write_network

_BATCH, _PART_SCENES = 32, 8
_BODY_RATE = 0.55  # relative to the head's. Five times as much does worse on real sound.
_OVERHANG_STEPS = 2  # the tags are late, so in these they still tell of the scene before


class _Aim(NamedTuple):
    """What a run is for. Each array is by class."""

    favoured: np.ndarray  # drawn more often
    kept: np.ndarray  # held to the starting checkpoint's scores
    first_lag_weights: np.ndarray  # on top of the usual loss


_IS_URGENT = np.isin(SPEC.classes, URGENT)
_SOONER = _Aim(_IS_URGENT, np.ones(len(SPEC.classes), bool), np.where(_IS_URGENT, 2, 1))
# The alerts are left free, since their mistakes are what it is to unlearn.
_SURER = _Aim(
    np.isin(SPEC.classes, (*ADDED, "siren")),
    np.isin(SPEC.classes, ("speech", "music", "bird", "frog", "insect")),
    np.zeros(len(SPEC.classes)),
)


def _loss(model: keras.Model, aim: _Aim, taught: tf.Tensor, lesson: Lesson) -> tf.Tensor:
    scenes, *_, bands, _ = lesson.features.shape
    heard = model(tf.reshape(lesson.features, (scenes // 2, -1, bands, 1)), training=True)
    logits, tags, embedding = (tf.reshape(x, (scenes, -1, *x.shape[2:])) for x in heard)
    is_own = np.ones((*tags.shape[:2], 1, 1), np.float32)
    is_own[1::2, :_OVERHANG_STEPS] = 0
    logits = tf.reshape(logits, lesson.targets.shape)
    first = step_losses(lesson.targets, logits)[:, :, 0]
    by_step = tf.reduce_sum(first * lesson.known[:, None] * aim.first_lag_weights, axis=-1)
    usual = total_loss(lesson, logits, tags * is_own, embedding)
    return usual + tf.reduce_mean(by_step) + presence_loss(taught, logits, aim.kept)


@click.command()
@click.argument("out", type=Path)
@click.argument("start", type=click.Path(exists=True, path_type=Path))
@click.argument("scenes", type=click.Path(exists=True, path_type=Path), nargs=-1, required=True)
@click.option("--steps", default=800, show_default=True)
@click.option("--learning-rate", default=0.001, show_default=True)
@click.option("--quick", is_flag=True, help="With less look-ahead, and most on the first lag.")
def main(
    out: Path, start: Path, scenes: tuple[Path, ...], steps: int, learning_rate: float, quick: bool
) -> None:
    """Go on from the checkpoint START, and write the weights to OUT.

    An interrupted run goes on from OUT's .resume file.
    """
    begin_stage()
    schedule = Schedule(steps, _BATCH, learning_rate, 0.7, weight_decay=0.05, seed=4, resume=True)
    keras.utils.set_random_seed(schedule.seed)
    files, earlier = open_scenes(scenes), without_doubt(load_checkpoint(start))
    taught = last_presences(earlier, files)
    checkpoint, aim = (with_less_look_ahead(earlier), _SOONER) if quick else (earlier, _SURER)
    spec = checkpoint.spec
    network = restore_network(checkpoint, 2 * spec.scene_frames)
    keep_early_layers(network)
    add_early_noise(network)
    model = with_taught_outputs(network)
    fit_steps(
        network.variables,
        in_parts(lambda own, *rest: _loss(model, aim, own, Lesson(*rest)), _BATCH // _PART_SCENES),
        lambda first_step: paired_batches(files, taught, spec, aim.favoured, schedule, first_step),
        schedule,
        out.with_suffix(".resume"),
        validator(network, scenes[0], spec),
        rate_scales(network, PARTS[spec.body].shared, _BODY_RATE),
    )
    write_network(out, network, spec)


if __name__ == "__main__":
    main()
