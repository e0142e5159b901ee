"""Trains the second stage on windows of the rendered scenes, starting from mn04.

It is of use only while it errs on other sounds than the first stage does, so it sees no labels:
they would teach it the same short cuts. It learns to say what mn04 says of the very same window,
through int8's rounding.
"""

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import click
import keras
import numpy as np
import tensorflow as tf

from earmark.support.arrays import Floats
from earmark.support.files import write_atomically
from earmark_export.int8.second_stage import quantize_second_stage
from earmark_export.networks.mobilenet import (
    EMBEDDING_LAYER,
    HARD_SWISH_GAIN,
    TAG_FLOOR,
    TAG_GAIN,
    TAGS_LAYER,
)
from earmark_export.networks.second_stage import HIDDEN_OUTPUT, WINDOW_FRAMES, build_second_stage
from earmark_export.training.settings import Schedule
from earmark_export.training.steps import fit_steps
from recipes.general import mn04
from recipes.general.fitting import add_early_noise, begin_stage, in_parts
from recipes.general.losses import divergence
from recipes.general.rates import rate_scales
from recipes.general.rounding import round_kernels
from recipes.general.spec import HELD_OUT, SPEC
from recipes.general.stored import open_scenes, varied
from recipes.general.teachers import SECOND_TAGS
from recipes.general.transplant import start_second_stage

_PLAIN_SHARE = 0.5
_LEAST_FRAMES = 64  # of a window that begins before its scene, as a file's first ones do
_EMBEDDING_WEIGHT, _AUDIOSET_WEIGHT = 10.0, 0.5
_LEVELLING_WINDOWS, _VALIDATION_WINDOWS = 100, 600
_RANGE_WINDOWS = 400  # with far fewer, none holds a sure sound, and the logits are cut off at 0.4
_TELLING_LOGIT = -5.0


def _windows(rng: np.random.Generator, scenes: Sequence[Floats] | Floats) -> Floats:
    """One from each."""
    ends = rng.integers(_LEAST_FRAMES, SPEC.scene_frames + 1, len(scenes))
    windows = np.full((len(scenes), WINDOW_FRAMES, SPEC.front_end.bands), SPEC.front_end.silence)
    for window, scene, end in zip(windows, scenes, ends, strict=True):
        window[-end:] = scene[max(0, end - WINDOW_FRAMES) : end]
    return windows.astype(np.float32)


def _taught(teacher: mn04.Mn04, windows: Floats) -> list[Floats]:
    """With mn04's logits and its embedding."""
    judged = zip(*map(teacher.judge_window, windows), strict=True)
    return [windows[..., None], *map(np.array, judged)]


def _batches(
    files: Sequence[np.ndarray], teacher: mn04.Mn04, schedule: Schedule, first: int
) -> Iterator[list[Floats]]:
    def batch(step: int) -> list[Floats]:
        rng = np.random.default_rng((schedule.seed, step))
        chosen = (files[number] for number in rng.integers(len(files), size=schedule.batch))
        windows = _windows(rng, [file["features"][rng.integers(len(file))] for file in chosen])
        plain = round(_PLAIN_SHARE * len(windows))
        windows[plain:] = varied(rng, windows[plain:])
        return _taught(teacher, rng.permutation(windows))

    with ThreadPoolExecutor(1) as pool:
        coming = pool.submit(batch, first)
        for step in range(first, schedule.steps):
            ready, coming = coming.result(), pool.submit(batch, step + 1)
            yield ready


@click.command()
@click.argument("out", type=Path)
@click.argument("mn04_path", type=click.Path(exists=True, path_type=Path))
@click.argument("scenes", type=click.Path(exists=True, path_type=Path), nargs=-1, required=True)
@click.option("--steps", default=2_000, show_default=True)
def main(out: Path, mn04_path: Path, scenes: tuple[Path, ...], steps: int) -> None:
    """Write the int8 network to OUT. An interrupted run goes on from OUT's .resume file."""
    begin_stage()
    schedule = Schedule(steps, 32, 0.0008, fall_share=0.9, weight_decay=0, resume=True)
    keras.utils.set_random_seed(schedule.seed)
    teacher, files, rng = mn04.Mn04(mn04_path), open_scenes(scenes), np.random.default_rng(0)
    network = build_second_stage(SPEC.front_end.bands, *SECOND_TAGS.shape)
    levelling = _windows(rng, files[0]["features"][:_LEVELLING_WINDOWS])
    start_second_stage(network, mn04_path, SECOND_TAGS.ravel().tolist(), levelling)
    add_early_noise(network)
    watched = (TAGS_LAYER, HIDDEN_OUTPUT, EMBEDDING_LAYER)
    model = keras.Model(network.input, [network.get_layer(name).output for name in watched])
    kernel, bias = (x[..., mn04.ROWS_OF_YAMNET_TAGS] for x in mn04.read_layers(mn04_path)[-1])

    def part_loss(windows: tf.Tensor, wanted: tf.Tensor, wanted_embedding: tf.Tensor) -> tf.Tensor:
        tags, hidden, embedding = (x[:, 0, 0] for x in model(windows, training=True))
        own = divergence(
            tf.gather(wanted, SECOND_TAGS.ravel(), axis=1), tags / TAG_GAIN + TAG_FLOOR
        )
        # The other tags keep what it knows of sounds that the scenes lack.
        audioset = divergence(wanted, hidden / HARD_SWISH_GAIN @ kernel[0, 0] + bias)
        apart = tf.reduce_mean(tf.square(embedding / HARD_SWISH_GAIN - wanted_embedding))
        by_window = tf.reduce_sum(own, 1) + _AUDIOSET_WEIGHT * tf.reduce_sum(audioset, 1)
        return tf.reduce_mean(by_window) + _EMBEDDING_WEIGHT * apart

    held = np.load(scenes[0] / HELD_OUT, mmap_mode="r")["features"][:_VALIDATION_WINDOWS]
    windows, logits, _ = _taught(teacher, _windows(rng, held))
    by_class = logits[:, SECOND_TAGS].max(axis=-1)

    def validate() -> dict[str, float]:
        errors = (network.predict(windows, verbose=0) - by_class)[by_class > _TELLING_LOGIT]
        return {"distance from mn04's logits": float(np.sqrt(np.mean(np.square(errors))))}

    scales = rate_scales(network, ("early", "late"), 1.0)
    loss_of, batches = in_parts(part_loss, 2), partial(_batches, files, teacher, schedule)
    fit_steps(
        network.variables, loss_of, batches, schedule, out.with_suffix(".resume"), validate, scales
    )
    usual = _windows(rng, files[0]["features"][-_RANGE_WINDOWS:])
    round_kernels(network, usual)
    write_atomically(out, quantize_second_stage(network, usual))


if __name__ == "__main__":
    main()
