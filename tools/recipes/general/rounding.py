"""Puts a network's kernels on int8's levels, so that the converter has nothing left to round.

Rounding each weight alone is most of what int8 costs a MobileNet, since its first layers take small
differences of large, alike inputs. Here the weights that are not yet rounded, and the bias, make up
for each one's error, as in GPTQ (Frantar, Ashkboos, Hoefler and Alistarh, 2023).
"""

import keras
import numpy as np
import tensorflow as tf
from keras import layers

from earmark.support.arrays import Floats

_TOP_LEVEL = 127
_DAMPING = 0.001  # of the inputs' mean variance, so that few examples move no weight far
_BATCH, _MOST_PATCHES = 8, 4_000  # of each batch


def round_kernels(network: keras.Model, features: Floats) -> None:
    """`features`, (examples, frames, bands), show how each layer's inputs vary together."""
    kinds = (layers.Conv2D, layers.DepthwiseConv2D)
    convolutions = [layer for layer in network.layers if isinstance(layer, kinds)]
    inputs = keras.Model(network.input, [layer.input for layer in convolutions])
    moments_of = tf.function(lambda x: [*map(_moments, convolutions, inputs(x))])
    sums = [np.zeros(()) for _ in convolutions]
    for batch in np.split(features[..., None].astype(np.float32), len(features) // _BATCH):
        sums = [total + own.numpy() for total, own in zip(sums, moments_of(batch), strict=True)]
    for layer, moments in zip(convolutions, sums, strict=True):
        _round_layer(layer, moments / moments[:, -1:, -1:])


def _moments(layer: keras.Layer, x: tf.Tensor) -> tf.Tensor:
    """The products of what a filter reads and a final 1, by group of filters that read the same."""
    rows, bands, channels, _ = layer.kernel.shape
    shapes = ((1, *each, 1) for each in ((rows, bands), layer.strides, layer.dilation_rate))
    patches = tf.image.extract_patches(x, *shapes, layer.padding.upper())
    groups = channels if isinstance(layer, layers.DepthwiseConv2D) else 1
    patches = tf.reshape(patches, (-1, patches.shape[-1] // groups, groups))
    # An odd stride meets every band.
    patches = tf.cast(patches[:: patches.shape[0] // _MOST_PATCHES | 1], tf.float64)
    patches = tf.transpose(tf.concat([patches, tf.ones_like(patches[:, :1])], 1), (2, 0, 1))
    return tf.matmul(patches, patches, transpose_a=True)


def _round_layer(layer: keras.Layer, moments: np.ndarray) -> None:
    kernel, groups = layer.kernel.numpy(), len(moments)
    weights = kernel.reshape(moments.shape[1] - 1, groups, -1).transpose(1, 0, 2)
    products, means = moments[:, :-1, :-1], moments[:, -1:, :-1]
    rounded = _rounded_together(weights, products - means.mT * means)
    layer.kernel.assign(rounded.transpose(1, 0, 2).reshape(kernel.shape))
    layer.bias.assign_add((means @ (weights - rounded)).ravel())


def _rounded_together(weights: np.ndarray, covariances: np.ndarray) -> np.ndarray:
    """From (groups, inputs, filters) and (groups, inputs, inputs).

    Each filter's largest weight keeps the top level, as the converter takes its scale from it.
    """
    count, sizes = weights.shape[1], np.abs(weights)
    scales = np.maximum(sizes.max(axis=1, keepdims=True), 1e-20) / _TOP_LEVEL
    is_largest = np.arange(count)[:, None] == sizes.argmax(axis=1, keepdims=True)
    damping = _DAMPING * np.trace(covariances, axis1=1, axis2=2) / count + 1e-12
    inverse = np.linalg.inv(covariances + damping[:, None, None] * np.eye(count))
    shares = np.linalg.cholesky(inverse)
    levels = (weights / scales).astype(np.float64)
    for at in range(count):
        whole = np.rint(np.where(is_largest[:, at], weights[:, at] / scales[:, 0], levels[:, at]))
        errors = levels[:, at] - whole.clip(-_TOP_LEVEL, _TOP_LEVEL)
        levels[:, at:] -= shares[:, at:, at, None] * (errors / shares[:, at, at, None])[:, None]
    return np.asarray(levels * scales)
