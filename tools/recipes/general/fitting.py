"""What the stages that run TensorFlow on two cores have in common."""

import logging
from collections.abc import Callable

import keras
import numpy as np
import tensorflow as tf

from earmark_export.networks.bodies import PARTS
from earmark_export.networks.mobilenet import EMBEDDING_LAYER, TAGS_LAYER, EarlyRounding
from recipes.general.spec import SPEC

Loss = Callable[..., tf.Tensor]
_FORWARD_BATCH = 8


def begin_stage() -> None:
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(message)s")
    # A part of the batch on each core is far quicker than each operator on both.
    tf.config.threading.set_intra_op_parallelism_threads(1)
    tf.config.threading.set_inter_op_parallelism_threads(2)


def in_parts(loss_of: Loss, parts: int) -> Loss:
    """The mean over equal parts of a batch, which can run at once."""

    def mean_loss(*arrays: tf.Tensor) -> tf.Tensor:
        split = zip(*(tf.split(array, parts) for array in arrays), strict=True)
        return sum(loss_of(*part) for part in split) / parts

    return mean_loss


def in_batches(model: keras.Model) -> Callable[[np.ndarray], np.ndarray]:
    """What `model` makes of a file's (scenes, frames, bands), with half a batch on each core."""
    forward = tf.function(lambda x: tf.concat([model(half) for half in tf.split(x, 2)], 0))

    def run(features: np.ndarray) -> np.ndarray:
        batches = np.split(features[..., None], len(features) // _FORWARD_BATCH)
        return np.concatenate([forward(batch.astype(np.float32)) for batch in batches])

    return run


def with_taught_outputs(network: keras.Model) -> keras.Model:
    """It gives what `total_loss` takes: the logits, the tags and the embedding."""
    taught = [network.get_layer(name).output for name in (TAGS_LAYER, EMBEDDING_LAYER)]
    return keras.Model(network.input, [network.output, *taught])


def keep_early_layers(network: keras.Model) -> None:
    for layer in network.layers:
        if layer.weights and layer.name.startswith(PARTS[SPEC.body].early):
            layer.trainable = False


def add_early_noise(network: keras.Model) -> None:
    for layer in network.layers:
        if isinstance(layer, EarlyRounding):
            layer.is_on = True
