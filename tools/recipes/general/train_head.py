"""Trains a head and the added classes' tags, on the stored outputs of a body that stays as it is.

A step then costs a tenth as much, and the edges of events need far more steps than their classes
do. The body keeps what it learned from many more scenes: trained further on these, it ranks real
recordings worse. For the same reason, a class that the head already knew is held to its scores.
"""

from collections.abc import Iterator
from pathlib import Path

import click
import keras
import numpy as np
import tensorflow as tf

from bench.wild_clips import ADDED
from earmark_export.checkpoint import load_checkpoint
from earmark_export.networks.bodies import PARTS
from earmark_export.networks.mobilenet import TAGS, TAGS_LAYER
from earmark_export.networks.spec import NetworkSpec
from earmark_export.training.settings import Schedule
from earmark_export.training.steps import fit_steps
from earmark_export.weights import restore_network
from recipes.general.earlier import drift_loss, with_added_classes, without_doubt
from recipes.general.fitting import begin_stage
from recipes.general.losses import added_tag_loss, head_loss, lesson_of
from recipes.general.pairs import own_steps, paired_targets
from recipes.general.rates import rate_scales
from recipes.general.spec import SPEC
from recipes.general.stored import (
    frames_for,
    open_scenes,
    validator,
    varied,
    write_network,
)

_BODY_BATCH = 8
_HOLD_WEIGHTS = (2.0, 1.0, 1.0)  # of presence, onset and offset
_TAUGHT_HOLD_SHARE = 0.5  # of those, where the labels teach the class too
_SMOKE_ALARM = SPEC.classes.index("smoke_alarm")
_TAKEN_FOR_SMOKE_ALARM = np.isin(SPEC.classes, ("alarm", "horn"))


def _halves(network: keras.Model, spec: NetworkSpec) -> tuple[keras.Model, keras.Model]:
    """The body up to its tags, and the rest, which gives the logits and the tags."""
    tags = network.get_layer(TAGS_LAYER)
    junction = [*(network.get_layer(x).output for x in PARTS[spec.body].outputs[:-1]), tags.input]
    return keras.Model(network.input, junction), keras.Model(
        junction, [network.output, tags.output]
    )


def held_head_loss(
    targets: tf.Tensor, known: tf.Tensor, taught: tf.Tensor, logits: tf.Tensor, held: np.ndarray
) -> tf.Tensor:
    """The labels teach a `held` class only when it begins and ends, in scenes that have it.

    Holding alone would blur its edges. Under a smoke alarm the teacher's word counts for nothing.
    """
    present = tf.reduce_max(targets[..., 0], axis=(1, 2))
    is_held = tf.cast(held, tf.float32) * (
        1 - present[:, _SMOKE_ALARM, None] * _TAKEN_FOR_SMOKE_ALARM
    )
    is_taught = known * tf.maximum(present, 1 - is_held)
    hold = (is_held * (1 - is_taught * (1 - _TAUGHT_HOLD_SHARE)))[:, None, None]
    # An edge's place means something only in a step that has the sound.
    where = (hold, *[hold * tf.sigmoid(taught[..., 0])] * 2)
    drift = sum(
        weight * drift_loss(taught[..., n], logits[..., n], where[n])
        for n, weight in enumerate(_HOLD_WEIGHTS)
    )
    return head_loss(targets, is_taught, logits) + drift


def _through_body(
    body: keras.Model, spec: NetworkSpec, files: list[np.ndarray]
) -> list[np.ndarray]:
    """The targets, which are known, the teachers' tags and the body's outputs, for every pair.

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
            labels = (paired_targets(scenes["targets"]), lesson.known, lesson.tag_logits)
            by_pair = (x.reshape(-1, 2, *x.shape[1:]) for x in labels)
            batches.append([x.astype(np.float16) for x in (*by_pair, *heard)])
    return [np.concatenate(arrays) for arrays in zip(*batches, strict=True)]


@click.command()
@click.argument("out", type=Path)
@click.argument("start", type=click.Path(exists=True, path_type=Path))
@click.argument("scenes", type=click.Path(exists=True, path_type=Path), nargs=-1, required=True)
@click.option("--steps", default=2_500, show_default=True)
@click.option("--every-class", is_flag=True, help="Hold none. Otherwise only the added ones learn.")
def main(out: Path, start: Path, scenes: tuple[Path, ...], steps: int, every_class: bool) -> None:
    """Go on from the checkpoint START, and write all the weights to OUT.

    An interrupted run goes on from OUT's .resume file.
    """
    begin_stage()
    schedule = Schedule(steps, 16, 0.0012, fall_share=0.8, weight_decay=0.05, resume=True)
    keras.utils.set_random_seed(schedule.seed)
    checkpoint = with_added_classes(without_doubt(load_checkpoint(start)))
    spec = checkpoint.spec
    network, earlier = (restore_network(checkpoint, 2 * spec.scene_frames) for _ in range(2))
    (body, head), (_, teacher) = _halves(network, spec), _halves(earlier, spec)
    held = ~(np.isin(spec.classes, ADDED) | every_class)
    is_added_tag = np.arange(TAGS + spec.added_tags) >= TAGS
    scales = {x: y * is_added_tag for x, y in rate_scales(head, (TAGS_LAYER,), 1.0).items()}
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
        floats = [tf.cast(array, tf.float32) for array in arrays]
        targets, known, wanted = (tf.reshape(x, (-1, *x.shape[2:])) for x in floats[:3])
        logits, tags = head(floats[3:], training=True)
        logits, taught = (tf.reshape(x, targets.shape) for x in (logits, teacher(floats[3:])[0]))
        tags = tf.reshape(tags, (*targets.shape[:2], 1, -1)) * own_steps(*targets.shape[:2])
        of_tags = added_tag_loss(wanted, targets, tags)
        return held_head_loss(targets, known, taught, logits, held) + of_tags

    state_path, validate = out.with_suffix(".resume"), validator(network, scenes[0], spec)
    fit_steps(head.variables, loss_of, batches, schedule, state_path, validate, scales)
    write_network(out, network, spec)


if __name__ == "__main__":
    main()
