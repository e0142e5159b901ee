"""MRX's layers. Each gives its variables the names that they have in the authors' PyTorch code."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping

import keras
import numpy as np
import tensorflow as tf

from earmark.errors import ModelError

Named = Iterator[tuple[str, keras.Variable]]

_EPSILON = 1e-5
_MOMENTUM = 0.1


class Weighted(ABC):
    """A network whose weights can be stored by name."""

    @abstractmethod
    def named(self) -> Named: ...

    def state(self) -> dict[str, np.ndarray]:
        """The weights as PyTorch lays them out, where an LSTM has two biases that add."""
        state = {name: variable.numpy().T for name, variable in self.named()}
        second = {
            name.replace("bias_ih", "bias_hh"): np.zeros_like(value)
            for name, value in state.items()
            if "bias_ih" in name
        }
        return state | second

    def load(self, state: Mapping[str, np.ndarray]) -> None:
        for name, variable in self.named():
            try:
                value = state[name].astype(np.float32).T
                if "bias_ih" in name:
                    value = value + state[name.replace("bias_ih", "bias_hh")]
                variable.assign(value)
            except (KeyError, ValueError) as error:
                raise ModelError(
                    f"The weights' {name} is missing, or does not fit MRX",
                    "Give one of MERL's MRX checkpoints, or a file from `earmark train-separator`.",
                ) from error


class Norm:
    """Batch normalisation, also as a scale and an offset that a neighbouring layer folds in."""

    def __init__(self, width: int, scale: float = 1.0, offset: float = 0.0) -> None:
        self._scale = keras.Variable(tf.fill([width], scale))
        self._offset = keras.Variable(tf.fill([width], offset))
        self._mean = keras.Variable(tf.zeros(width), trainable=False)
        self._variance = keras.Variable(tf.ones(width), trainable=False)

    def affine(self, moments: tuple[tf.Tensor, tf.Tensor] | None) -> tuple[tf.Tensor, tf.Tensor]:
        """`moments` are a training batch's mean and variance."""
        if moments:
            self._follow(moments)
        mean, variance = moments or (self._mean, self._variance)
        scale = self._scale * tf.math.rsqrt(variance + _EPSILON)
        return scale, self._offset - mean * scale

    def __call__(self, x: tf.Tensor, training: bool) -> tf.Tensor:
        """On the fused kernel, for (batch, frames, bands, width) in float32 or bfloat16."""
        normed, mean, variance, *_ = tf.raw_ops.FusedBatchNormV3(
            x=x,
            scale=self._scale.value,
            offset=self._offset.value,
            mean=[] if training else self._mean.value,
            variance=[] if training else self._variance.value,
            epsilon=2 * _EPSILON,  # cuDNN's least is just over the paper's
            is_training=training,
        )
        if training:
            self._follow((mean, variance))
        return normed

    def _follow(self, moments: tuple[tf.Tensor, tf.Tensor]) -> None:
        for running, now in zip((self._mean, self._variance), moments, strict=True):
            running.assign_add(_MOMENTUM * (now - running))

    def named(self, prefix: str) -> Named:
        yield f"{prefix}.weight", self._scale
        yield f"{prefix}.bias", self._offset
        yield f"{prefix}.running_mean", self._mean
        yield f"{prefix}.running_var", self._variance


class NormedLinear:
    """A linear layer without bias, then batch normalisation."""

    def __init__(self, inputs: int, outputs: int, scale: float = 1.0, offset: float = 0.0) -> None:
        self._kernel = keras.Variable(keras.random.normal((inputs, outputs), stddev=0.06))
        self._norm = Norm(outputs, scale, offset)

    def __call__(self, rows: tf.Tensor, training: bool) -> tf.Tensor:
        kernel, moments = self._kernel.value, None
        if training and kernel.shape[0] >= kernel.shape[1]:
            outputs = rows @ kernel
            scale, offset = self._norm.affine(tf.nn.moments(outputs, 0))
            return outputs * scale + offset
        if training:
            # A wide output's moments follow from the narrow input's, with no pass over the output.
            mean = tf.reduce_mean(rows, 0, keepdims=True)
            covariance = tf.matmul(rows - mean, rows - mean, transpose_a=True) / rows.shape[0]
            moments = (mean @ kernel)[0], tf.reduce_sum(covariance @ kernel * kernel, 0)
        scale, offset = self._norm.affine(moments)
        return tf.nn.bias_add(rows @ (kernel * scale), offset)

    def named(self, prefix: str, index: int) -> Named:
        yield f"{prefix}.{index}.weight", self._kernel
        yield from self._norm.named(f"{prefix}.{index + 1}")


class Blstm:
    """One bidirectional layer on fused kernels: cuDNN's through Keras, or the CPU's BlockLSTM."""

    def __init__(self, inputs: int, units: int, on_gpu: bool) -> None:
        self._on_gpu = on_gpu
        self._directions = [keras.layers.LSTM(units, return_sequences=True) for _ in range(2)]
        for direction in self._directions:
            direction.build((None, None, inputs))

    def __call__(self, x: tf.Tensor) -> tf.Tensor:
        """(frames, batch, inputs) to (frames, batch, 2 * units)."""
        forward, backward = self._directions
        return tf.concat([self._run(forward, x), self._run(backward, x[::-1])[::-1]], axis=-1)

    def _run(self, lstm: keras.layers.LSTM, x: tf.Tensor) -> tf.Tensor:
        if self._on_gpu:
            return tf.transpose(lstm(tf.transpose(x, (1, 0, 2))), (1, 0, 2))
        cell, no_peepholes = lstm.cell, tf.zeros(lstm.units)
        at_rest = tf.zeros((tf.shape(x)[1], lstm.units))
        return tf.raw_ops.BlockLSTMV2(
            seq_len_max=tf.shape(x, tf.int64)[0],
            x=x,
            cs_prev=at_rest,
            h_prev=at_rest,
            w=tf.concat([cell.kernel, cell.recurrent_kernel], axis=0),
            wci=no_peepholes,
            wcf=no_peepholes,
            wco=no_peepholes,
            b=cell.bias.value,
        ).h

    def named(self, prefix: str, layer: int) -> Named:
        for lstm, suffix in zip(self._directions, ("", "_reverse"), strict=True):
            yield f"{prefix}.weight_ih_l{layer}{suffix}", lstm.cell.kernel
            yield f"{prefix}.weight_hh_l{layer}{suffix}", lstm.cell.recurrent_kernel
            yield f"{prefix}.bias_ih_l{layer}{suffix}", lstm.cell.bias
