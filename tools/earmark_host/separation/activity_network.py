"""The CRNN: log-mels of (batch, frames, bands, views) to logits of (batch, steps, outputs)."""

from collections.abc import Callable
from typing import NamedTuple

import keras
import numpy as np
import tensorflow as tf
from keras import layers

from earmark_host.separation.activity_contrasts import CONTRASTS, POOLED_BANDS, contrasts
from earmark_host.separation.layers import Blstm
from earmark_host.separation.spec import STEMS

BANDS = 64
VIEWS = 1 + len(STEMS)  # the mixture, then each stem


class _Layout(NamedTuple):
    convolutions: Callable[[keras.KerasTensor], keras.KerasTensor]
    lstm_layers: int
    units: int
    outputs: int


def _normed(x: keras.KerasTensor) -> keras.KerasTensor:
    return layers.ReLU()(layers.BatchNormalization(momentum=0.9)(x))


def _pooled(x: keras.KerasTensor, width: int) -> keras.KerasTensor:
    convolved = layers.Conv2D(width, 3, padding="same", use_bias=False)(x)
    return _normed(layers.MaxPooling2D((2, 4))(convolved))


def _to_one_band(x: keras.KerasTensor) -> keras.KerasTensor:
    return _pooled(_pooled(_pooled(x, 16), 32), 64)


def _from_contrasts(x: keras.KerasTensor) -> keras.KerasTensor:
    shape = (None, BANDS // POOLED_BANDS, CONTRASTS * x.shape[-1])
    x = _normed(layers.Conv2D(32, 1, use_bias=False)(layers.Lambda(contrasts, shape)(x)))
    x = _normed(layers.Conv2D(48, (3, 2), (1, 2), padding="same", use_bias=False)(x))
    half = (1, x.shape[2] // 2)
    return layers.Concatenate()([layers.AveragePooling2D(half)(x), layers.MaxPooling2D(half)(x)])


_PLAIN = _Layout(_to_one_band, 1, 48, len(STEMS))  # that of release 0.1.0's weights
_WITH_EDGES = _Layout(_from_contrasts, 2, 64, 3 * len(STEMS))


class Crnn:
    """`early` stacks the views as channels. `middle` convolves each, and stacks the results.

    Its outputs are each stem's activity, and with `finds_edges` then its onsets and its offsets.
    """

    def __init__(self, integration: str, on_gpu: bool = False, finds_edges: bool = False) -> None:
        self._channels = VIEWS if integration == "early" else 1
        self._passes = VIEWS if integration == "middle" else 1
        convolutions, lstm_layers, units, outputs = _WITH_EDGES if finds_edges else _PLAIN
        features = keras.Input((None, BANDS, self._channels))
        self._cnn = keras.Model(features, convolutions(features))
        self._width = int(np.prod(self._cnn.output_shape[2:]))
        inputs = [self._passes * self._width] + [2 * units] * (lstm_layers - 1)
        self._rnns = [Blstm(each, units, on_gpu) for each in inputs]
        self._output = layers.Dense(outputs)
        self._output.build((None, 2 * units))

    def __call__(self, views: tf.Tensor, training: bool = False) -> tf.Tensor:
        passes = tf.concat([views[..., at : at + self._channels] for at in range(self._passes)], 0)
        convolved = self._cnn(passes, training=training)
        flat = tf.reshape(convolved, (tf.shape(passes)[0], -1, self._width))
        x = self._rnns[0](tf.transpose(tf.concat(tf.split(flat, self._passes), -1), (1, 0, 2)))
        for rnn in self._rnns[1:]:
            x += rnn(x)
        return self._output(tf.transpose(x, (1, 0, 2)))

    @property
    def variables(self) -> dict[str, keras.Variable]:
        named = {
            f"cnn.{i}.{variable.name}": variable for i, variable in enumerate(self._cnn.weights)
        }
        for index, rnn in enumerate(self._rnns):
            named |= rnn.named("rnn", index)
        return named | {f"output.{variable.name}": variable for variable in self._output.weights}
