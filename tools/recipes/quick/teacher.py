"""Holds the last lag to `general`'s, which it would drift from where the labels say nothing."""

import dataclasses

import numpy as np
import tensorflow as tf

from earmark.support.arrays import Floats
from earmark_export.checkpoint import Checkpoint
from earmark_export.weights import restore_network
from recipes.general.fitting import in_batches
from recipes.general.losses import divergence
from recipes.general.spec import SPEC

_TEMPERATURE = 2.0  # on its own scenes the teacher is sure, and what it knows is in how sure
_FIRST_OWN_STEP = SPEC.lags_steps[-1]  # before it, the last lag tells of the scene before


def without_doubt(checkpoint: Checkpoint) -> Checkpoint:
    """Its scores as they were before `calibrate`, which sets the doubt again."""
    weights = {
        name: np.zeros_like(array) if name.startswith("output_doubt/") else array
        for name, array in checkpoint.weights.items()
    }
    return dataclasses.replace(checkpoint, weights=weights)


def last_presences(teacher: Checkpoint, files: list[np.ndarray]) -> Floats:
    """Logits as (scenes, steps, classes). Each scene is heard plain, and from rest."""
    logits_of = in_batches(restore_network(teacher, SPEC.scene_frames))
    logits = np.concatenate([logits_of(file["features"]) for file in files])
    by_class = logits.reshape(*logits.shape[:2], len(SPEC.lags_steps), len(SPEC.classes), 3)
    return by_class[:, :, -1, :, 0].copy()


def presence_loss(taught: tf.Tensor, logits: tf.Tensor) -> tf.Tensor:
    """`logits` are (scenes, steps, lags, classes, 3)."""
    softened = (x[:, _FIRST_OWN_STEP:] / _TEMPERATURE for x in (taught, logits[:, :, -1, :, 0]))
    return _TEMPERATURE**2 * tf.reduce_mean(tf.reduce_sum(divergence(*softened), axis=-1))
