"""Muon (Jordan et al., 2024), which learns in far fewer steps than Adam: the CPU's scarce thing.

Keras has one, but it gives every convolution to Adam.
"""

import math
from collections.abc import Mapping

import keras
import tensorflow as tf

from earmark.support.arrays import Floats

_MOMENTUM = 0.9
_NEWTON_SCHULZ = (3.4445, -4.7750, 2.0315)
_ITERATIONS = 4
_ADAM_RMS = 0.25  # the size of Adam's usual update, so that one learning rate serves both
_MIN_SIDE = 8


class Muon(keras.optimizers.Adam):  # type: ignore[misc]
    """Orthogonalised momentum for matrices and kernels, and Adam for the rest.

    `rate_scales` multiply the learning rates of the variables with those paths, weight by weight.
    """

    def __init__(self, rate_scales: Mapping[str, Floats] | None = None, **options: object) -> None:
        super().__init__(**options)
        self._rate_scales = dict(rate_scales or {})

    def update_step(self, gradient: tf.Tensor, variable: tf.Variable, rate: tf.Tensor) -> None:
        index = self._get_variable_index(variable)
        rate = rate * self._rate_scales.get(self._trainable_variables[index].path, 1.0)
        rows, columns = math.prod(variable.shape[:-1]), variable.shape[-1]
        if min(rows, columns) < _MIN_SIDE:
            super().update_step(gradient, variable, rate)
            return
        momentum = self._momentums[index]
        moved = _MOMENTUM * momentum + gradient
        self.assign(momentum, moved)
        direction = _orthogonalize(tf.reshape(gradient + _MOMENTUM * moved, (rows, columns)))
        size = rate * _ADAM_RMS * max(rows, columns) ** 0.5
        self.assign_sub(variable, size * tf.reshape(direction, variable.shape))


OPTIMIZERS = {"muon": Muon, "adam": keras.optimizers.Adam}


def _orthogonalize(matrix: tf.Tensor) -> tf.Tensor:
    if matrix.shape[0] > matrix.shape[1]:
        return tf.transpose(_orthogonalize(tf.transpose(matrix)))
    a, b, c = _NEWTON_SCHULZ
    x = matrix / (tf.norm(matrix) + 1e-12)
    for _ in range(_ITERATIONS):
        gram = tf.matmul(x, x, transpose_b=True)
        x = (a * tf.eye(x.shape[0]) + b * gram + c * gram @ gram) @ x
    return x
