"""What the stages that run TensorFlow on two cores have in common."""

import logging
from collections.abc import Callable

import keras
import tensorflow as tf

from earmark_export.networks.bodies import PARTS
from earmark_export.networks.mobilenet import EMBEDDING_LAYER, TAGS_LAYER, EarlyRounding
from recipes.general.spec import SPEC

Loss = Callable[..., tf.Tensor]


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
