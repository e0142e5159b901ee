"""Goes on from an earlier checkpoint: adds the classes that it lacks, and keeps what it knew."""

import dataclasses

import numpy as np
import tensorflow as tf
from msgspec.structs import replace

from earmark.support.arrays import Floats
from earmark_export.checkpoint import Checkpoint
from earmark_export.networks.audioset import ADDED_CLASS_TAGS
from earmark_export.networks.mobilenet import SOUND_TAGS, TAGS_LAYER
from earmark_export.weights import build_network, get_weights, restore_network, set_weights
from recipes.general.fitting import in_batches
from recipes.general.losses import divergence
from recipes.general.spec import SPEC
from recipes.general.stored import frames_for

_TEMPERATURE = 2.0  # on its own scenes the teacher is sure, and what it knows is in how sure
_FIRST_OWN_STEP = SPEC.lags_steps[-1]  # before it, the last lag tells of the scene before
# An added class's tag starts as its own among the rivals' tags, or else as the nearest one.
_NEAREST_TAGS = {"gunshot": 426, "water": 282}  # Fireworks, Water


def without_doubt(checkpoint: Checkpoint) -> Checkpoint:
    """With its head's own scores. `calibrate` sets the doubt again."""
    weights = {
        name: np.zeros_like(array) if name.startswith("output_doubt/") else array
        for name, array in checkpoint.weights.items()
    }
    return dataclasses.replace(checkpoint, weights=weights)


def with_added_classes(checkpoint: Checkpoint) -> Checkpoint:
    """It scores its own classes as before, and the added ones as absent."""
    if checkpoint.spec.added_tags:
        return checkpoint
    spec = replace(checkpoint.spec, classes=SPEC.classes, added_tags=SPEC.added_tags)
    like = [SOUND_TAGS.index(_NEAREST_TAGS.get(k, x[0])) for k, x in ADDED_CLASS_TAGS.items()]
    weights = dict(checkpoint.weights)
    tags = len(weights[f"{TAGS_LAYER}/bias"])
    for name in (f"{TAGS_LAYER}/kernel", f"{TAGS_LAYER}/bias"):
        weights[name] = np.concatenate([weights[name], weights[name][..., like]], axis=-1)
    # The tags are the first inputs of the head's join, and the last of its outputs.
    for layer, at in (("join", tags), ("output", None), ("output_doubt", None)):
        kernel = weights[f"{layer}/kernel"]
        weights[f"{layer}/kernel"] = np.insert(kernel, [at or kernel.shape[2]] * len(like), 0, 2)
    network = build_network(spec, spec.scene_frames)
    set_weights(network, spec, dataclasses.replace(checkpoint, weights=weights))
    return dataclasses.replace(checkpoint, spec=spec, weights=get_weights(network))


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
