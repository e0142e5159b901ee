"""MRX with encoders and a decoder that share their weights across frequency. Not in the paper.

The paper's dense layers must learn each harmonic at each pitch apart, which takes thousands of
hours. Here a U-Net over bands and frames learns it once, and the crossnet is its middle.
"""

from collections.abc import Sequence
from itertools import pairwise

import keras
import numpy as np
import tensorflow as tf

from earmark_host.separation.layers import Blstm, Named, Norm, Weighted
from earmark_host.separation.network import Mrx
from earmark_host.separation.spec import STEMS, MrxSpec
from earmark_host.separation.stft import masked_inverse, stft

# Ranges of the spectrum, and their numbers of bands. Most of the power lies in the first.
# At 16 kHz, that makes the bands 62.5 Hz wide up to 2 kHz, and wider above.
_EDGES, _BANDS = (0, 0.25, 0.5, 1), (32, 8, 8)
_FLOOR_POWER = 1e-7  # at the working loudness
_SMALL = 0.2  # of the usual size, for a layer that starts as a small change


class _Linear:
    """Along the last axis, or with `size` 3 over neighbouring frames and bands too."""

    def __init__(self, inputs: int, outputs: int, size: int = 1, gain: float = 1.0) -> None:
        deviation = gain / (size * inputs**0.5)
        self._kernel = keras.Variable(
            keras.random.normal((size, size, inputs, outputs), stddev=deviation)
        )
        self._bias = keras.Variable(tf.zeros(outputs))

    def __call__(self, x: tf.Tensor) -> tf.Tensor:
        kernel, bias = (tf.cast(each.value, x.dtype) for each in (self._kernel, self._bias))
        return tf.nn.bias_add(tf.nn.conv2d(x, kernel, 1, "SAME"), bias)

    def named(self, prefix: str) -> Named:
        yield f"{prefix}.weight", self._kernel
        yield f"{prefix}.bias", self._bias


class _Residual:
    """Without its batch norm, most units of the deeper blocks fall silent for good."""

    def __init__(self, width: int) -> None:
        self._first = _Linear(width, width, 3, 2**0.5)
        self._norm = Norm(width)
        self._second = _Linear(width, width, 3, _SMALL)

    def __call__(self, x: tf.Tensor, training: bool) -> tf.Tensor:
        return x + self._second(tf.nn.relu(self._norm(self._first(x), training)))

    def named(self, prefix: str) -> Named:
        yield from self._first.named(f"{prefix}.0")
        yield from self._norm.named(f"{prefix}.1")
        yield from self._second.named(f"{prefix}.2")


def _regrouped(x: tf.Tensor, bands: int) -> tf.Tensor:
    """The values of each frame, dealt out to so many bands."""
    width = int(np.prod(x.shape[2:])) // bands
    return tf.reshape(x, (tf.shape(x)[0], -1, bands, width))


class BandedMrx(Weighted):
    """It is called as `Mrx` is. Its masks are for the middle window, and add up to 1."""

    def __init__(self, spec: MrxSpec, on_gpu: bool = False, dtype: str = "float32") -> None:
        self.spec, self._dtype = spec, dtype
        widths, width = spec.band_widths, spec.width
        self._masked = len(spec.windows_samples) // 2
        self._stride = 2 ** (len(widths) - 1)
        self._middle_bands = sum(_BANDS) // self._stride
        bins = np.outer(np.diff(_EDGES) / _BANDS, spec.windows_samples).astype(int) // 2
        self._encoders = [_Linear(int(each.sum()), widths[0]) for each in bins]
        self._places = keras.Variable(tf.zeros((sum(_BANDS), widths[0])))
        self._falling = [_Residual(each) for each in widths]
        self._down = [_Linear(4 * fine, coarse) for fine, coarse in pairwise(widths)]
        self._into_middle = _Linear(self._middle_bands * widths[-1], width)
        self._middle_norm = Norm(width)
        self._told = [_Linear(len(STEMS), width, gain=0) for _ in range(spec.conditioned)]
        self._stacks = [
            [Blstm(width, width // 2, on_gpu) for _ in range(spec.lstm_layers)] for _ in STEMS
        ]
        self._from_middle = _Linear(2 * width, self._middle_bands * widths[-1], gain=_SMALL)
        self._rising = [_Residual(each) for each in widths]
        self._up = [_Linear(coarse, 4 * fine, gain=0.5) for fine, coarse in pairwise(widths)]
        self._decoders = [
            _Linear(widths[0], len(STEMS) * int(each[self._masked]), gain=_SMALL) for each in bins
        ]

    def __call__(
        self, mixture: tf.Tensor, activity: tf.Tensor | None = None, training: bool = False
    ) -> tf.Tensor:
        hop, length = self.spec.hop_samples, tf.shape(mixture)[1]
        spectra = [stft(mixture, size, hop) for size in self.spec.windows_samples]
        x, skips = self._falling[0](self._encode(spectra), training), []
        for down, block in zip(self._down, self._falling[1:], strict=True):
            skips.append(x)
            x = block(down(tf.nn.space_to_depth(x, 2)), training)
        x = self._rising[-1](x + self._cross(x, activity, training), training)
        for up, block in zip(self._up[::-1], self._rising[-2::-1], strict=True):
            x = block(skips.pop() + tf.nn.depth_to_space(up(x), 2), training)
        spectrum = spectra[self._masked]
        masks = self._decode(tf.slice(x, (0, 0, 0, 0), (-1, tf.shape(spectrum)[1], -1, -1)))
        stems = [masked_inverse(mask, spectrum, hop, length) for mask in masks]
        return tf.stack([*stems, mixture - tf.add_n(stems)], axis=1)

    def _in_strides(self, x: tf.Tensor) -> tf.Tensor:
        padding = [(0, 0), (0, -tf.shape(x)[1] % self._stride)] + [(0, 0)] * (len(x.shape) - 2)
        return tf.cast(tf.pad(x, padding), self._dtype)

    def _encode(self, spectra: list[tf.Tensor]) -> tf.Tensor:
        powers = (tf.square(tf.math.real(x)) + tf.square(tf.math.imag(x)) for x in spectra)
        levels = [self._in_strides(tf.math.log(x + _FLOOR_POWER) / 4 + 2.5) for x in powers]
        parts = []
        for (low, high), bands, encoder in zip(
            pairwise(_EDGES), _BANDS, self._encoders, strict=True
        ):
            own = (
                x[..., int(low * (x.shape[-1] - 1)) : int(high * (x.shape[-1] - 1))] for x in levels
            )
            parts.append(encoder(tf.concat([_regrouped(x, bands) for x in own], axis=-1)))
        return tf.concat(parts, axis=2) + tf.cast(self._places.value, self._dtype)

    def _cross(self, x: tf.Tensor, activity: tf.Tensor | None, training: bool) -> tf.Tensor:
        encoded = self._middle_norm(self._into_middle(_regrouped(x, 1)), training)
        for told in self._told:
            encoded += told(self._in_strides(activity)[:, :: self._stride, None])
        encoded = tf.tanh(encoded)
        by_frame, contexts = (
            tf.cast(tf.transpose(tf.squeeze(encoded, 2), (1, 0, 2)), tf.float32),
            [],
        )
        for stack in self._stacks:
            contexts.append(by_frame)
            for layer in stack:
                contexts[-1] = layer(contexts[-1])
        context = tf.cast(tf.transpose(tf.add_n(contexts), (1, 0, 2)), self._dtype)
        joined = tf.concat([encoded, tf.expand_dims(context, 2)], axis=-1)
        return _regrouped(self._from_middle(joined), self._middle_bands)

    def _decode(self, x: tf.Tensor) -> list[tf.Tensor]:
        """The masks of all stems but the last."""
        parts = [
            [_regrouped(own, 1) for own in tf.split(decoder(part), len(STEMS), axis=-1)]
            for decoder, part in zip(self._decoders, tf.split(x, _BANDS, axis=2), strict=True)
        ]
        logits = tf.stack([tf.concat(own, axis=-1) for own in zip(*parts, strict=True)])
        # The highest bin is in no band, and is shared equally.
        logits = tf.cast(tf.pad(tf.squeeze(logits, 3), [(0, 0)] * 3 + [(0, 1)]), tf.float32)
        odds = tf.exp(logits - tf.stop_gradient(tf.reduce_max(logits, axis=0)))
        masks: list[tf.Tensor] = tf.unstack(odds / tf.reduce_sum(odds, axis=0))
        return masks[:-1]

    def named(self) -> Named:
        yield "places", self._places
        for stem, stack in enumerate(self._stacks):
            for index, layer in enumerate(stack):
                yield from layer.named(f"cross_net.{stem}", index)
        groups: dict[str, Sequence[_Linear | _Residual | Norm]] = {
            "encoders": self._encoders,
            "falling": self._falling,
            "down": self._down,
            "middle": [self._into_middle, self._middle_norm, self._from_middle],
            "told": self._told,
            "rising": self._rising,
            "up": self._up,
            "decoders": self._decoders,
        }
        for name, group in groups.items():
            for index, each in enumerate(group):
                yield from each.named(f"{name}.{index}")


def network_of(spec: MrxSpec, on_gpu: bool, dtype: str = "float32") -> Mrx | BandedMrx:
    """`dtype` is that of a banded network's convolutions."""
    return BandedMrx(spec, on_gpu, dtype) if spec.band_widths else Mrx(spec, on_gpu)
