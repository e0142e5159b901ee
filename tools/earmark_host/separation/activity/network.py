"""The CRNN: log-mels of (batch, frames, bands, views) to logits of (batch, steps, stems)."""

import keras
import tensorflow as tf
from keras import layers

from earmark_host.separation.layers import Blstm
from earmark_host.separation.spec import STEMS

BANDS = 64
STEP_FRAMES = 8
VIEWS = 1 + len(STEMS)  # the mixture, then each stem

_WIDTHS = (16, 32, 64)
_UNITS = 48


class Crnn:
    """`early` stacks the views as channels. `middle` convolves each, and stacks the results."""

    def __init__(self, integration: str, on_gpu: bool = False) -> None:
        self._channels = VIEWS if integration == "early" else 1
        self._passes = VIEWS if integration == "middle" else 1
        x = features = keras.Input((None, BANDS, self._channels))
        for width in _WIDTHS:
            x = layers.MaxPooling2D((2, 4))(
                layers.Conv2D(width, 3, padding="same", use_bias=False)(x)
            )
            x = layers.ReLU()(layers.BatchNormalization(momentum=0.9)(x))
        self._cnn = keras.Model(features, x)
        self._rnn = Blstm(self._passes * _WIDTHS[-1], _UNITS, on_gpu)
        self._output = layers.Dense(len(STEMS))
        self._output.build((None, 2 * _UNITS))

    def __call__(self, views: tf.Tensor, training: bool = False) -> tf.Tensor:
        passes = [views[..., at : at + self._channels] for at in range(self._passes)]
        convolved = self._cnn(tf.concat(passes, axis=0), training=training)[:, :, 0]
        by_step = tf.transpose(tf.concat(tf.split(convolved, self._passes), axis=-1), (1, 0, 2))
        return self._output(tf.transpose(self._rnn(by_step), (1, 0, 2)))

    @property
    def variables(self) -> dict[str, keras.Variable]:
        named = {
            f"cnn.{i}.{variable.name}": variable for i, variable in enumerate(self._cnn.weights)
        }
        named |= self._rnn.named("rnn", 0)
        return named | {f"output.{variable.name}": variable for variable in self._output.weights}
