"""Trains the second stage on windows of the rendered scenes.

It is of use only while it errs on other sounds than the first stage does. So it must keep what
YAMNet learned from real recordings: most of its loss is for YAMNet's embedding of the same window,
which it has to find through more noise and another tone.
"""

import logging
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

import click
import keras
import numpy as np
import tensorflow as tf
from sklearn.metrics import average_precision_score

from earmark.support.archive import write_archive
from earmark.support.arrays import Floats
from earmark_export.networks.mobilenet import SOUND_TAGS, TAG_FLOOR, TAG_GAIN
from earmark_export.networks.second_stage import OUTPUT_LAYER
from earmark_export.networks.spec import SCENE_STEPS, STEP_FRAMES
from earmark_export.networks.yamnet import PATCH_FRAMES, Yamnet
from earmark_export.networks.yamnet_shape import EMBEDDING_GAIN, EMBEDDING_LAYER
from earmark_export.training.settings import Schedule
from earmark_export.training.steps import fit_steps
from earmark_export.weights import get_weights
from recipes.general.losses import divergence, lesson_of
from recipes.general.rates import rate_scales
from recipes.general.second_start import start_second_stage
from recipes.general.spec import HELD_OUT, SECOND_CLASSES, SPEC
from recipes.general.stored import open_scenes, varied
from recipes.general.teachers import TEACHER_TAGS

_COLUMNS = [SPEC.classes.index(label) for label in SECOND_CLASSES]
_WINDOW_STEPS = PATCH_FRAMES // STEP_FRAMES
_NOISE_CHANCE, _NOISE_DB = 0.4, (-20, 0)
_ABSENT_LOGIT = -6.0
_EMBEDDING_WEIGHT = 40.0
_VALIDATION_SCENES = 600


def _windows(rng: np.random.Generator, scenes: np.ndarray) -> list[Floats]:
    """One from each scene, most likely with a class in it.

    Gives their frames, and by class: whether it sounds, whether it is known not to, and what the
    teachers said of the whole scene.
    """
    lesson = lesson_of(scenes, scenes["features"])
    before = ((0, 0), (_WINDOW_STEPS - 1, 0), (0, 0))
    by_step = np.pad(lesson.targets[:, :, 0, :, 0][..., _COLUMNS], before)
    present = np.lib.stride_tricks.sliding_window_view(by_step, _WINDOW_STEPS, 1).max(axis=-1)
    chances = 1 + 5 * present.max(axis=-1)
    steps = [rng.choice(SCENE_STEPS, p=each / each.sum()) for each in chances.astype(float)]
    silence = ((0, 0), (PATCH_FRAMES - STEP_FRAMES, 0), (0, 0))
    padded = np.pad(scenes["features"], silence, constant_values=SPEC.front_end.silence)
    frames = [x[step * STEP_FRAMES :][:PATCH_FRAMES] for x, step in zip(padded, steps, strict=True)]
    sounding, known = present[np.arange(len(scenes)), steps], lesson.known[:, _COLUMNS]
    taught = lesson.tag_logits[:, len(SOUND_TAGS) :][:, _COLUMNS]
    return [np.array(frames, np.float32), sounding * known, (1 - sounding) * known, taught]


def _in_noise(rng: np.random.Generator, frames: Floats, is_plain: np.ndarray) -> Floats:
    """Some windows get one of those with no class added. Powers add, near enough."""
    power = np.exp(frames)
    if is_plain.any():
        noise = power[rng.choice(np.flatnonzero(is_plain), len(frames))]
        gains = 10 ** (rng.uniform(*_NOISE_DB, len(frames)) / 10)
        gains *= power.mean(axis=(1, 2)) / noise.mean(axis=(1, 2))
        gains *= rng.random(len(frames)) < _NOISE_CHANCE
        power += noise * gains[:, None, None].astype(np.float32)
    return np.asarray(np.log(power))


def _batches(files: Sequence[np.ndarray], schedule: Schedule, first: int) -> Iterator[list[Floats]]:
    for step in range(first, schedule.steps):
        rng = np.random.default_rng((schedule.seed, step))
        chosen = (files[number] for number in rng.integers(len(files), size=schedule.batch))
        scenes = np.array([file[rng.integers(len(file))] for file in chosen])
        frames, sounding, absent, taught = _windows(rng, scenes)
        heard = varied(rng, _in_noise(rng, frames, absent.min(axis=1) > 0))
        yield [heard[..., None], frames[..., None], sounding, absent, taught]


def _wanted_logits(
    audioset: tf.Tensor, sounding: tf.Tensor, absent: tf.Tensor, taught: tf.Tensor
) -> tf.Tensor:
    """YAMNet's for the window, drawn towards both teachers' for the scene, and by the labels."""
    by_class = [tf.gather(audioset, TEACHER_TAGS[label], axis=1) for label in SECOND_CLASSES]
    own = tf.stack([tf.reduce_max(each, axis=1) for each in by_class], axis=1)
    own = tf.clip_by_value(own, TAG_FLOOR - 1, 3)
    unlabelled = tf.where(absent > 0, tf.minimum(own, _ABSENT_LOGIT), tf.minimum(own, taught))
    return tf.where(sounding > 0, (tf.maximum(own, taught - 3) + taught) / 2, unlabelled)


@click.command()
@click.argument("out", type=Path)
@click.argument("clips", type=click.Path(exists=True, path_type=Path))
@click.argument("yamnet_path", type=click.Path(exists=True, path_type=Path))
@click.argument("scenes", type=click.Path(exists=True, path_type=Path), nargs=-1, required=True)
@click.option("--steps", default=900, show_default=True)
def main(out: Path, clips: Path, yamnet_path: Path, scenes: tuple[Path, ...], steps: int) -> None:
    """Write the weights to OUT. An interrupted run goes on from OUT's .resume file."""
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(message)s")
    tf.config.threading.set_intra_op_parallelism_threads(1)
    tf.config.threading.set_inter_op_parallelism_threads(2)
    schedule = Schedule(steps, 48, 0.0006, fall_share=0.8, weight_decay=0, resume=True)
    keras.utils.set_random_seed(schedule.seed)
    yamnet, files = Yamnet(yamnet_path), open_scenes(scenes)
    network, bands = start_second_stage(clips, yamnet)
    outputs = [network.get_layer(name).output for name in (OUTPUT_LAYER, EMBEDDING_LAYER)]
    model = keras.Model(network.input, outputs)

    def part_loss(heard: tf.Tensor, plain: tf.Tensor, *labels: tf.Tensor) -> tf.Tensor:
        taught = tf.stop_gradient(yamnet.embed_patches(bands(plain)))
        wanted = _wanted_logits(taught @ yamnet.dense_kernel + yamnet.dense_bias, *labels)
        logits, embedding = model(heard, training=True)
        by_class = divergence(wanted, logits / TAG_GAIN + TAG_FLOOR)
        error = tf.reduce_mean(tf.square(embedding / EMBEDDING_GAIN - taught))
        return tf.reduce_mean(tf.reduce_sum(by_class, axis=1)) + _EMBEDDING_WEIGHT * error

    def loss_of(*arrays: tf.Tensor) -> tf.Tensor:
        halves = zip(*(tf.split(array, 2) for array in arrays), strict=True)  # a core each
        return sum(part_loss(*half) for half in halves) / 2

    held = np.load(scenes[0] / HELD_OUT)[:_VALIDATION_SCENES]
    frames, sounding, _, _ = _windows(np.random.default_rng(0), held)

    def validate() -> dict[str, float]:
        logits = network.predict(frames[..., None], verbose=0)
        return {"average precision": float(average_precision_score(sounding, logits))}

    scales = rate_scales(network, ("stem", "block"), 0.5)
    batches = partial(_batches, files, schedule)
    fit_steps(
        network.variables, loss_of, batches, schedule, out.with_suffix(".resume"), validate, scales
    )
    write_archive(out, {}, get_weights(network))


if __name__ == "__main__":
    main()
