"""Trains every layer of `general` on the rendered scenes, starting from mn04."""

from collections.abc import Iterator
from pathlib import Path

import click
import keras
import numpy as np
import tensorflow as tf

from earmark_export.networks.bodies import PARTS
from earmark_export.training.settings import Schedule
from earmark_export.training.steps import fit_steps
from earmark_export.weights import build_network
from recipes.general.fitting import (
    add_early_noise,
    begin_stage,
    in_parts,
    keep_early_layers,
    with_taught_outputs,
)
from recipes.general.losses import Lesson, lesson_of, total_loss
from recipes.general.rates import rate_scales
from recipes.general.spec import SPEC
from recipes.general.stored import (
    drawn,
    open_scenes,
    read_network,
    validator,
    varied,
    write_network,
)
from recipes.general.transplant import start_from_mn04

_LEVELLING_SCENES = 32
_PART_SCENES = 8
_BODY_RATE = 0.55  # relative to the head's


def _lessons(files: list[np.ndarray], schedule: Schedule, first_step: int) -> Iterator[Lesson]:
    for chosen, rng in drawn(files, schedule, first_step):
        scenes = np.array([files[file][index] for file, index in chosen])
        yield lesson_of(scenes, varied(rng, scenes["features"]))


@click.command()
@click.argument("out", type=Path)
@click.argument("start", type=click.Path(exists=True, path_type=Path))
@click.argument("scenes", type=click.Path(exists=True, path_type=Path), nargs=-1, required=True)
@click.option("--steps", default=4_700, show_default=True)
@click.option("--fall-share", default=0.85, show_default=True)
@click.option("--learning-rate", default=0.002, show_default=True)
@click.option("--seed", default=0, show_default=True)
@click.option("--batch", default=16, show_default=True, help="A multiple of 8.")
@click.option(
    "--keep-early", is_flag=True, help="Saves the third of a step that those layers take."
)
@click.option("--early-noise", is_flag=True, help="Add int8's rounding to the first layers too.")
def main(
    out: Path,
    start: Path,
    scenes: tuple[Path, ...],
    steps: int,
    fall_share: float,
    learning_rate: float,
    seed: int,
    batch: int,
    keep_early: bool,
    early_noise: bool,
) -> None:
    """Go on from START, which is mn04's ONNX file or an earlier OUT, and write the weights to OUT.

    An interrupted run goes on from OUT's .resume file.
    """
    begin_stage()
    schedule = Schedule(
        steps, batch, learning_rate, fall_share, weight_decay=0.05, seed=seed, resume=True
    )
    keras.utils.set_random_seed(schedule.seed)
    files = open_scenes(scenes)
    if start.suffix == ".onnx":
        network = build_network(SPEC, SPEC.scene_frames)
        start_from_mn04(network, start, files[0]["features"][:_LEVELLING_SCENES])
    else:
        network, _ = read_network(start)
    if keep_early:
        keep_early_layers(network)
    if early_noise:
        add_early_noise(network)
    model = with_taught_outputs(network)

    def loss_of(*arrays: tf.Tensor) -> tf.Tensor:
        lesson = Lesson(*arrays)
        return total_loss(lesson, *model(lesson.features, training=True))

    fit_steps(
        network.variables,
        in_parts(loss_of, batch // _PART_SCENES),
        lambda first_step: _lessons(files, schedule, first_step),
        schedule,
        out.with_suffix(".resume"),
        validator(network, scenes[0], SPEC),
        rate_scales(network, PARTS[SPEC.body].shared, _BODY_RATE),
    )
    write_network(out, network, SPEC)


if __name__ == "__main__":
    main()
