"""Learning rates for pretrained weights."""

import keras
import numpy as np

from earmark.support.arrays import Floats

_BIAS_SIZE = 0.25


def rate_scales(network: keras.Model, prefixes: tuple[str, ...], rate: float) -> dict[str, Floats]:
    """With batch norm folded in, weights have any size, so each moves by a share of it."""
    return {
        variable.path: rate * _usual_sizes(variable.numpy())
        for variable in network.trainable_variables
        if variable.path.startswith(prefixes)
    }


def _usual_sizes(weights: Floats) -> Floats:
    """For each weight of a kernel, what the sizes of its input and output channels suggest."""
    if weights.ndim < 4:
        return np.full_like(weights, _BIAS_SIZE)
    squares = np.square(weights) + np.square(weights).mean() / 20  # so that zeros move too
    by_input, by_output = (squares.mean(axis=(0, 1, axis), keepdims=True) for axis in (3, 2))
    return np.asarray(np.sqrt(by_input * by_output / squares.mean()), np.float32)
