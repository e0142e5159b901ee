"""What `general` is taught: the head by the scenes' labels, and the tags by two teachers."""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from earmark.support.arrays import Floats
from earmark_export.data.targets import delay_targets
from earmark_export.networks.mobilenet import HARD_SWISH_GAIN, SOUND_TAGS, TAG_FLOOR, TAG_GAIN
from earmark_export.training.losses import step_losses
from recipes.general.spec import SPEC
from recipes.general.teachers import joint_logits

# The teachers doubt a third of the generated sirens, and many generated beeps and chimes.
# Their word alone would veto those kinds.
_DOUBTED, _LEAST_LOGIT = np.isin(SPEC.classes, ("siren", "smoke_alarm", "doorbell")), -2.0
# Raised logits let unlikely tags count too: they hold most of what a teacher knows.
_RAISE = 1.5
# Any real clip may hold these unlabelled, so the labels yield to a teacher that is sure.
_STRAYS = np.isin(SPEC.classes, ("speech", "bird", "insect", "cat", "cough", "water"))
_STRAY_LOGIT, _UNLABELLED_LOGIT = -0.5, -3.0
# The teachers call almost any tone music, and any voice speech.
_CONFIRMING_LOGITS = np.where(np.isin(SPEC.classes, ("speech", "music")), np.inf, -1.0)
_WEIGHTS = {"steps": 1.0, "worst step": 0.15, "tags": 0.3, "class tags": 0.7, "embedding": 6.0}
_EDGE_WEIGHT = 2.0

_cross_entropy = tf.nn.sigmoid_cross_entropy_with_logits


class Lesson(NamedTuple):
    """A batch of scenes. The arrays' first axis is the scene."""

    features: Floats
    targets: Floats  # (steps, lags, classes, 3)
    known: Floats  # by class: 0 where the targets cannot be trusted
    tag_logits: Floats
    embedding: Floats  # (steps, width)


def lesson_of(scenes: np.ndarray, features: Floats) -> Lesson:
    """In an unlabelled scene, a class with targets is suspected, until the teachers confirm it."""
    logits = joint_logits(scenes["mn04_logits"], scenes["yamnet_logits"])
    by_class = logits[:, len(SOUND_TAGS) :]
    targets = scenes["targets"].astype(np.float32)
    lasting = scenes["labelled"][:, None] & _DOUBTED & (targets[..., 0].sum(axis=1) > 3)
    by_class[lasting] = by_class[lasting].clip(min=_LEAST_LOGIT)
    present = targets[..., 0].any(axis=1)
    doubtful = np.where(
        scenes["labelled"][:, None],
        _STRAYS & (by_class > _STRAY_LOGIT) & ~present,
        np.where(present, by_class < _CONFIRMING_LOGITS, by_class > _UNLABELLED_LOGIT),
    )
    return Lesson(
        features[..., None],
        np.stack([delay_targets(each, SPEC.lags_steps) for each in targets]),
        (~doubtful).astype(np.float32),
        logits,
        scenes["mn04_embedding"].astype(np.float32),
    )


def total_loss(
    lesson: Lesson, logits: tf.Tensor, tags: tf.Tensor, embedding: tf.Tensor
) -> tf.Tensor:
    """`tags` are from before their activation."""
    logits = tf.reshape(logits, lesson.targets.shape)
    tag_logits = tags[:, :, 0] / TAG_GAIN + TAG_FLOOR
    by_step = step_losses(lesson.targets, logits) * lesson.known[:, None, None]
    parts = {
        "steps": tf.reduce_mean(tf.reduce_sum(by_step, axis=-1)),
        "worst step": _worst_step_loss(lesson.targets, lesson.known, logits[..., 0]),
        "tags": _scene_tag_loss(lesson.tag_logits, tag_logits),
        "class tags": _class_tag_loss(lesson, tag_logits[..., len(SOUND_TAGS) :]),
        "embedding": _embedding_loss(lesson.embedding, embedding[:, :, 0] / HARD_SWISH_GAIN),
    }
    return tf.add_n([_WEIGHTS[name] * loss for name, loss in parts.items()])


def head_loss(targets: tf.Tensor, known: tf.Tensor, logits: tf.Tensor) -> tf.Tensor:
    """For the head alone. The steps on both sides of an edge count more."""
    logits, present = tf.reshape(logits, targets.shape), targets[..., 0]
    changes = tf.pad(tf.abs(present[:, 1:] - present[:, :-1]), ((0, 0), (1, 1), (0, 0), (0, 0)))
    weights = 1 + _EDGE_WEIGHT * tf.maximum(changes[:, 1:], changes[:, :-1])
    by_step = step_losses(targets, logits) * weights * known[:, None, None]
    worst = _worst_step_loss(targets, known, logits[..., 0])
    return tf.reduce_mean(tf.reduce_sum(by_step, axis=-1)) + _WEIGHTS["worst step"] * worst


def _worst_step_loss(targets: tf.Tensor, known: tf.Tensor, presence: tf.Tensor) -> tf.Tensor:
    """Mines hard negatives: one false step makes a false alert, however many others were right."""
    absent = 1 - tf.reduce_max(targets[..., 0], axis=(1, 2))
    worst = tf.nn.softplus(tf.reduce_max(presence, axis=(1, 2)))
    return tf.reduce_mean(tf.reduce_sum(absent * known * worst, axis=-1))


def divergence(wanted: tf.Tensor, logits: tf.Tensor) -> tf.Tensor:
    wanted, logits = wanted + _RAISE, logits + _RAISE
    return _cross_entropy(tf.sigmoid(wanted), logits) - _cross_entropy(tf.sigmoid(wanted), wanted)


def _scene_tag_loss(wanted: tf.Tensor, logits: tf.Tensor) -> tf.Tensor:
    """A teacher judges a whole scene, so each tag's highest steps answer for it."""
    highest = tf.reduce_mean(tf.math.top_k(tf.transpose(logits, (0, 2, 1)), 2).values, axis=-1)
    weights = np.where(np.arange(wanted.shape[-1]) < len(SOUND_TAGS), 1, 3).astype(np.float32)
    return tf.reduce_mean(tf.reduce_sum(weights * divergence(wanted, highest), axis=-1))


def _class_tag_loss(lesson: Lesson, logits: tf.Tensor) -> tf.Tensor:
    """The teachers say how sure to be, and the labels when: from the first step of the sound."""
    taught = lesson.tag_logits[:, None, len(SOUND_TAGS) :]
    sounding = tf.reduce_max(lesson.targets[..., 0], axis=2) > 0
    elsewhere = tf.where(
        tf.reduce_any(sounding, axis=1, keepdims=True), tf.minimum(taught, -6.0), taught
    )
    wanted = tf.where(sounding, taught, tf.minimum(elsewhere, tf.stop_gradient(logits)))
    return tf.reduce_mean(tf.reduce_sum(divergence(wanted, logits), axis=-1))


def _embedding_loss(wanted: tf.Tensor, embedding: tf.Tensor) -> tf.Tensor:
    """Over spans of four steps, and over the scene. The causal body is about a step late."""
    errors = embedding[:, 1:] - wanted[:, :-1]
    by_span = tf.reduce_mean(tf.reshape(errors, (errors.shape[0], -1, 4, errors.shape[-1])), axis=2)
    return tf.reduce_mean(tf.square(by_span)) + tf.reduce_mean(tf.square(tf.reduce_mean(errors, 1)))
