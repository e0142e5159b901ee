"""Fits the classifier to clips that each hold one class."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import keras
import numpy as np
import tensorflow as tf

from earmark.support.arrays import Floats
from earmark_export.data.library import Clip
from earmark_export.sefire.blocks import BLOCK_FRAMES, FRONT_END, VariedBlocks, plain_blocks
from earmark_export.sefire.network import build_sefire
from earmark_export.training.settings import Schedule
from earmark_export.training.steps import fit_steps

_LABEL_SMOOTHING = 0.05  # a choir's clip may hold a bar of solo


def clip_accuracy(
    classify: Callable[[Floats], np.ndarray], clips: Sequence[Clip], classes: Sequence[str]
) -> float:
    """`classify` gives (blocks, classes) probabilities, which are averaged over each clip."""
    blocks = [plain_blocks(clip) for clip in clips]
    by_clip = np.split(classify(np.concatenate(blocks)), np.cumsum([len(b) for b in blocks])[:-1])
    found = [classes[scores.mean(axis=0).argmax()] for scores in by_clip]
    return float(np.mean([c.entry.label == label for c, label in zip(clips, found, strict=True)]))


def float_classifier(network: keras.Model) -> Callable[[Floats], np.ndarray]:
    forward = tf.function(lambda x: tf.nn.softmax(network(x[..., None])), reduce_retracing=True)
    return lambda x: np.concatenate([forward(x[at : at + 16]) for at in range(0, len(x), 16)])


def fit_sefire(
    training: Sequence[Clip],
    validation: Sequence[Clip],
    classes: Sequence[str],
    schedule: Schedule,
    state_path: Path,
) -> keras.Model:
    keras.utils.set_random_seed(schedule.seed)
    network = build_sefire(BLOCK_FRAMES, FRONT_END.bands, len(classes))
    classify = float_classifier(network)

    def loss_of(blocks: tf.Tensor, columns: tf.Tensor) -> tf.Tensor:
        logits = network(blocks[..., None], training=True)
        targets = tf.one_hot(columns, len(classes))
        losses = keras.losses.categorical_crossentropy(targets, logits, True, _LABEL_SMOOTHING)
        return tf.reduce_mean(losses)

    def validate() -> dict[str, float]:
        return {"accuracy": clip_accuracy(classify, validation, classes)}

    batches = partial(VariedBlocks(training, classes).batches, schedule.batch, schedule.seed)
    fit_steps(network.variables, loss_of, batches, schedule, state_path, validate)
    return network
