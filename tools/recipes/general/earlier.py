"""Goes on from an earlier checkpoint, and keeps what it knew."""

import dataclasses
from collections.abc import Collection

import numpy as np
import tensorflow as tf

from earmark.support.arrays import Floats
from earmark_export.checkpoint import Checkpoint
from earmark_export.weights import restore_network
from recipes.general.fitting import in_batches
from recipes.general.losses import divergence
from recipes.general.spec import SPEC
from recipes.general.stored import frames_for

_TEMPERATURE = 2.0  # on its own scenes the teacher is sure, and what it knows is in how sure
_FIRST_OWN_STEP = SPEC.lags_steps[-1]  # before it, the last lag tells of the scene before


def without_doubt(checkpoint: Checkpoint, classes: Collection[str] = SPEC.classes) -> Checkpoint:
    """With its head's own scores for these classes. `calibrate` sets their doubt again."""
    spec = checkpoint.spec
    is_kept = np.tile(np.repeat([x not in classes for x in spec.classes], 3), len(spec.lags_steps))
    weights = {
        name: array * is_kept if name.startswith("output_doubt/") else array
        for name, array in checkpoint.weights.items()
    }
    return dataclasses.replace(checkpoint, weights=weights)


def last_presences(teacher: Checkpoint, files: list[np.ndarray]) -> Floats:
    """Logits as (scenes, steps, classes). Each scene is heard plain, and from rest."""
    spec = teacher.spec
    logits_of = in_batches(restore_network(teacher, spec.scene_frames))
    logits = np.concatenate([logits_of(frames_for(spec, file["features"])) for file in files])
    by_class = logits.reshape(*logits.shape[:2], len(spec.lags_steps), len(spec.classes), 3)
    return by_class[:, :, -1, :, 0].copy()


def drift_loss(taught: tf.Tensor, logits: tf.Tensor, kept: np.ndarray) -> tf.Tensor:
    """How far the `kept` classes are from the teacher's logits. The last axis is the class."""
    by_class = divergence(taught / _TEMPERATURE, logits / _TEMPERATURE) * kept.astype(np.float32)
    return _TEMPERATURE**2 * tf.reduce_mean(tf.reduce_sum(by_class, axis=-1))


def presence_loss(taught: tf.Tensor, logits: tf.Tensor, kept: np.ndarray) -> tf.Tensor:
    """Holds the last lag to the teacher's, which it would drift from where the labels say nothing.

    `logits` are (scenes, steps, lags, classes, 3), and `kept` says which classes are held.
    """
    return drift_loss(taught[:, _FIRST_OWN_STEP:], logits[:, _FIRST_OWN_STEP:, -1, :, 0], kept)
