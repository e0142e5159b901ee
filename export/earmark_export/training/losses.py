"""The losses. In YOHO's, the last two axes are (classes, 3): presence, start, end."""

import tensorflow as tf

from earmark_export.networks.yamnet import Yamnet
from earmark_export.networks.yamnet_shape import EMBEDDING_GAIN


def paper_loss(targets: tf.Tensor, scores: tf.Tensor) -> tf.Tensor:
    """Equation 1, summed over classes and averaged over steps."""
    errors = tf.square(scores - targets)
    per_class = errors[..., 0] + targets[..., 0] * (errors[..., 1] + errors[..., 2])
    return tf.reduce_mean(tf.reduce_sum(per_class, axis=-1))


def streaming_loss(targets: tf.Tensor, logits: tf.Tensor) -> tf.Tensor:
    return tf.reduce_mean(tf.reduce_sum(step_losses(targets, logits), axis=-1))


def step_losses(targets: tf.Tensor, logits: tf.Tensor) -> tf.Tensor:
    """Equation 1 with cross-entropy for presence, and more weight on real boundaries."""
    present = targets[..., 0]
    # Smoothing bounds the logits, whose range the int8 steps must span.
    presence = tf.nn.sigmoid_cross_entropy_with_logits(0.0005 + 0.995 * present, logits[..., 0])
    positions = targets[..., 1:]
    weights = 0.7 + 2 * tf.cast((positions > 0) & (positions < 1), tf.float32)
    boundaries = tf.reduce_sum(weights * tf.square(tf.sigmoid(logits[..., 1:]) - positions), -1)
    return presence + present * boundaries


def weighted_cross_entropy(weighted_targets: tf.Tensor, logits: tf.Tensor) -> tf.Tensor:
    """The TCN's loss, over (batch, frames, classes). The targets carry the classes' weights."""
    return -tf.reduce_mean(tf.reduce_sum(weighted_targets * tf.nn.log_softmax(logits), axis=-1))


def distillation_loss(teacher: Yamnet, taught: tf.Tensor, embedding: tf.Tensor) -> tf.Tensor:
    """Holds the body's (batch, steps, 1, 1024) embedding to YAMNet's (batch, patches, 1024).

    A patch is three steps, and the causal body hears it about one step late.
    """
    patches = taught.shape[1]
    by_patch = tf.reshape(embedding[:, 1 : 1 + 3 * patches], (-1, patches, 3, taught.shape[-1]))
    student = tf.reduce_mean(by_patch, axis=2) / EMBEDDING_GAIN
    logits, taught_logits = (
        tf.tensordot(x, teacher.dense_kernel, 1) + teacher.dense_bias for x in (student, taught)
    )
    # The raised logits let unlikely tags count too: they hold most of what the teacher knows.
    tags = tf.sigmoid(taught_logits + 1)
    cross_entropy = tf.nn.sigmoid_cross_entropy_with_logits
    divergence = cross_entropy(tags, logits + 1) - cross_entropy(tags, taught_logits + 1)
    return 0.25 * tf.reduce_mean(tf.reduce_sum(divergence, -1)) + 4 * tf.reduce_mean(
        tf.square(student - taught)
    )
