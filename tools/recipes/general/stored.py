"""Reads and varies what one stage of the recipe stores for the next."""

from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import keras
import numpy as np

from earmark.inference.card import Provenance
from earmark.support.arrays import Floats
from earmark_export.checkpoint import Checkpoint, load_checkpoint, save_checkpoint
from earmark_export.data.examples import Examples
from earmark_export.networks.spec import NetworkSpec
from earmark_export.training.augment import spec_augment
from earmark_export.training.settings import Schedule
from earmark_export.training.validation import average_precisions, predictor
from earmark_export.weights import build_network, get_weights, named_weights, restore_network
from recipes.general.losses import lesson_of
from recipes.general.spec import HELD_OUT, SPEC

_VALIDATION_SCENES = 500


def scene_paths(folders: Iterable[Path]) -> list[Path]:
    return [path for folder in folders for path in sorted(folder.glob("[0-9]*.npy"))]


def open_scenes(folders: Iterable[Path]) -> list[np.ndarray]:
    return [np.load(path, mmap_mode="r") for path in scene_paths(folders)]


def drawn(
    files: list[np.ndarray], schedule: Schedule, first_step: int
) -> Iterator[tuple[list[tuple[int, int]], np.random.Generator]]:
    """Each step's scenes, as a file's number and an index in it, and what is to vary them.

    Each pass has every scene once, and a step's batch does not depend on interruptions.
    """
    places = [(number, index) for number, file in enumerate(files) for index in range(len(file))]
    steps_per_pass = len(places) // schedule.batch
    for step in range(first_step, schedule.steps):
        number, at = divmod(step, steps_per_pass)
        order = np.random.default_rng((schedule.seed, number)).permutation(len(places))
        chosen = [places[index] for index in order[at * schedule.batch :][: schedule.batch]]
        yield chosen, np.random.default_rng((schedule.seed, number, at + 1))


def frames_for(spec: NetworkSpec, features: np.ndarray) -> np.ndarray:
    """Those of the stored (scenes, frames, bands) that a front end with a longer hop gives."""
    stride = spec.front_end.hop_samples // SPEC.front_end.hop_samples
    return features[:, stride - 1 :: stride]


def write_network(path: Path, network: keras.Model, spec: NetworkSpec) -> None:
    """As a checkpoint that has only weights."""
    bare = Checkpoint(spec, get_weights(network), (), Provenance(), Examples(np.zeros(0), []))
    save_checkpoint(bare, path)


def read_network(path: Path, scenes: int = 1) -> tuple[keras.Model, NetworkSpec]:
    """With the weights that a stage of training wrote. It hears so many scenes in a row."""
    checkpoint = load_checkpoint(path)
    return restore_network(checkpoint, scenes * checkpoint.spec.scene_frames), checkpoint.spec


def varied(rng: np.random.Generator, features: np.ndarray) -> Floats:
    """Another gain and another tone for each scene. The teachers heard it plain."""
    offset, bands = SPEC.front_end.log_offset, SPEC.front_end.bands
    knots = rng.normal(0, 0.6, (len(features), 7)) + rng.normal(0, 1, (len(features), 1))
    curves = np.stack([np.interp(np.linspace(0, 6, bands), range(7), each) for each in knots])
    power = np.maximum(0, np.exp(features, dtype=np.float32) - np.float32(offset))
    power *= np.exp(curves, dtype=np.float32)[:, None]
    return spec_augment(rng, np.log(power + np.float32(offset)))


def validator(
    network: keras.Model, folder: Path, spec: NetworkSpec
) -> Callable[[], dict[str, float]]:
    """It scores single scenes, however many the network hears in a row."""
    held = np.load(folder / HELD_OUT)[:_VALIDATION_SCENES]
    single = build_network(spec, spec.scene_frames)
    targets, predict = lesson_of(held, held["features"]).targets, predictor(single, spec)

    def validate() -> dict[str, float]:
        learned = dict(named_weights(network))
        for name, variable in named_weights(single):
            variable.assign(learned[name])
        precisions = average_precisions(targets, predict(frames_for(spec, held["features"])))
        by_class = dict(zip(SPEC.classes, precisions, strict=True))
        return {"average precision": float(np.mean(precisions)), **by_class}

    return validate
