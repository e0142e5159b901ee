"""Scenes joined in pairs, so that the second is heard as in a stream: after something else.

A network that has only begun from rest is slow to answer a sound whose like it has just heard.
One that has only heard sounds end with their scene loses a sound that goes on.
"""

from collections.abc import Iterator

import numpy as np

from earmark_export.data.targets import delay_targets
from earmark_export.networks.spec import NetworkSpec
from earmark_export.training.settings import Schedule
from recipes.general.losses import lesson_of
from recipes.general.spec import SPEC
from recipes.general.stored import frames_for, varied

_ALIKE_SHARE = 0.3  # of the pairs, in which the first is drawn to share a class with the second
_REPEATED_SHARE = 0.15  # of the pairs, in which the first is the second, whatever else was drawn
_FAVOURED_SHARE = 0.2  # of the pairs, in which the second is drawn to hold a favoured class


def draw_pairs(
    rng: np.random.Generator, holds: np.ndarray, favoured: np.ndarray, pairs: int
) -> list[int]:
    """The numbers of twice as many scenes. `holds` is (scenes, classes), `favoured` by class."""

    def holding(classes: np.ndarray) -> int:
        return int(rng.choice(np.flatnonzero(holds[:, rng.choice(classes)])))

    chosen = []
    for is_favoured in rng.random(pairs) < _FAVOURED_SHARE:
        second = holding(np.flatnonzero(favoured)) if is_favoured else rng.integers(len(holds))
        first, classes = int(rng.integers(len(holds))), np.flatnonzero(holds[second])
        if len(classes) and rng.random() < _ALIKE_SHARE:
            first = holding(classes)
        chosen += [int(second) if rng.random() < _REPEATED_SHARE else first, int(second)]
    return chosen


def paired_targets(targets: np.ndarray) -> np.ndarray:
    """By lag, for each scene. The second's later lags begin with the end of the first."""
    joined = targets.astype(np.float32).reshape(len(targets) // 2, -1, *targets.shape[2:])
    delayed = np.stack([delay_targets(each, SPEC.lags_steps) for each in joined])
    return delayed.reshape(*targets.shape[:2], *delayed.shape[2:])


def paired_batches(
    files: list[np.ndarray],
    taught: np.ndarray,
    spec: NetworkSpec,
    favoured: np.ndarray,
    schedule: Schedule,
    first_step: int,
) -> Iterator[tuple[np.ndarray, ...]]:
    """The scenes' rows of `taught`, and then a `Lesson`'s arrays."""
    places = [(file, index) for file in files for index in range(len(file))]
    holds = np.concatenate([file["targets"][..., 0].any(axis=1) for file in files])
    for step in range(first_step, schedule.steps):
        rng = np.random.default_rng((schedule.seed, step))
        numbers = np.array(draw_pairs(rng, holds, favoured, schedule.batch // 2))
        scenes = np.array([file[index] for file, index in (places[n] for n in numbers)])
        features = varied(rng, frames_for(spec, scenes["features"]))
        repeats = 2 * np.flatnonzero(numbers[::2] == numbers[1::2])
        features[repeats + 1] = features[repeats]  # so that the level does not jump at the join
        lesson = lesson_of(scenes, features)
        yield taught[numbers], *lesson._replace(targets=paired_targets(scenes["targets"]))
