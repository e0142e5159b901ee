"""Trains a head further, on the stored outputs of its finished body.

A step then costs a tenth as much. The edges of events need far more steps than their classes do.
The stored outputs never vary, though, so a class that was already good comes to fit them and
ranks real recordings worse. Such classes are held to the scores that they had.
"""

from collections.abc import Iterator
from pathlib import Path

import click
import keras
import numpy as np
import tensorflow as tf

from bench.wild_clips import ADDED
from earmark_export.networks.bodies import PARTS
from earmark_export.networks.spec import NetworkSpec
from earmark_export.training.settings import Schedule
from earmark_export.training.steps import fit_steps
from recipes.general.earlier import drift_loss
from recipes.general.fitting import begin_stage
from recipes.general.losses import head_loss, lesson_of
from recipes.general.pairs import paired_targets
from recipes.general.stored import (
    frames_for,
    open_scenes,
    read_network,
    validator,
    varied,
    write_network,
)

_BODY_BATCH = 8
_HOLD_WEIGHTS = (2.0, 0.1, 0.1)  # of presence, onset and offset


def _halves(network: keras.Model, spec: NetworkSpec) -> tuple[keras.Model, keras.Model]:
    """The body and the head."""
    junction = [network.get_layer(name).output for name in PARTS[spec.body].outputs]
    return keras.Model(network.input, junction), keras.Model(junction, network.output)


def _through_body(
    body: keras.Model, spec: NetworkSpec, files: list[np.ndarray]
) -> list[np.ndarray]:
    """The targets, which of them are known, and each of the body's outputs, for every pair.

    In every other file the scenes are sorted by their main class, so that sounds follow their like.
    """
    # Half a batch on each core.
    forward = tf.function(lambda features: [body(half) for half in tf.split(features, 2)])
    rng, batches = np.random.default_rng(0), []
    for number, file in enumerate(files):
        main_classes = file["targets"][..., 0].sum(axis=1).argmax(axis=1)
        order = np.argsort(main_classes * (number % 2), kind="stable")
        for chosen in np.split(order, len(file) // _BODY_BATCH):
            scenes = file[chosen]
            lesson = lesson_of(scenes, varied(rng, frames_for(spec, scenes["features"])))
            features = lesson.features.reshape(len(scenes) // 2, -1, *lesson.features.shape[2:])
            heard = map(np.concatenate, zip(*forward(features), strict=True))
            labels = (paired_targets(scenes["targets"]), lesson.known)
            by_pair = (x.reshape(-1, 2, *x.shape[1:]) for x in labels)
            batches.append([x.astype(np.float16) for x in (*by_pair, *heard)])
    return [np.concatenate(arrays) for arrays in zip(*batches, strict=True)]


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
    network, spec = read_network(weights, scenes=2)
    (body, head), (_, teacher) = _halves(network, spec), _halves(*read_network(weights, scenes=2))
    learning = np.isin(spec.classes, ADDED) | every_class
    stored = _through_body(body, spec, open_scenes(scenes))
    # A pair is drawn more often the more events begin and end in it.
    edges = np.abs(np.diff(stored[0][..., 0, :, 0], axis=2)).sum(axis=(1, 2, 3), dtype=float)
    chances = (4 + edges) / (4 + edges).sum()

    def batches(first_step: int) -> Iterator[list[np.ndarray]]:
        for step in range(first_step, steps):
            rng = np.random.default_rng((schedule.seed, step))
            chosen = rng.choice(len(chances), schedule.batch, p=chances)
            yield [array[chosen] for array in stored]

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
