"""Starts the causal YOHO from YAMNet: narrows its body, removes its look-ahead, keeps its tags."""

import keras
import numpy as np
import tensorflow as tf

from earmark.support.arrays import Floats
from earmark_export.networks.audioset import CLASS_TAGS, TAG_ORDER
from earmark_export.networks.spec import NetworkSpec
from earmark_export.networks.yamnet import PATCH_FRAMES, Yamnet
from earmark_export.networks.yamnet_shape import BODY_BLOCKS, EMBEDDING_GAIN, SKIP_BLOCK, TAGS

_TAG_ORDER = list(TAG_ORDER)
# A tag is relu6(gain * (logit - floor)): YAMNet's very low logits are only noise.
_TAG_FLOOR, _TAG_GAIN = -7.0, 0.5


def start_from_yamnet(
    network: keras.Model, spec: NetworkSpec, yamnet: Yamnet, features: Floats
) -> None:
    """Set the body and tags. `features`, (scenes, frames, 64), show which channels matter."""
    _copy_body(network, spec, yamnet, features)
    network.get_layer("tags").set_weights(
        [
            yamnet.dense_kernel[None, None, :, _TAG_ORDER] * _TAG_GAIN / EMBEDDING_GAIN,
            (yamnet.dense_bias[_TAG_ORDER] - _TAG_FLOOR) * _TAG_GAIN,
        ]
    )
    smoothing = np.tile(np.reshape([0.25, 0.35, 0.4], (3, 1, 1, 1)), (1, 1, TAGS, 1))
    network.get_layer("tags_smooth").set_weights([smoothing, np.zeros(TAGS)])

    layer = network.get_layer("output_tags")
    kernel, bias = layer.get_weights()
    for lag_index, lag in enumerate(spec.lags_steps):
        for class_index, label in enumerate(spec.classes):
            presence = 3 * (lag_index * len(spec.classes) + class_index)
            bias[presence : presence + 3] = (-4.5, -2, 2)
            if label in CLASS_TAGS:
                # Tags trail the audio by about two steps.
                kernel[
                    -1 - max(0, lag - 2), 0, _TAG_ORDER.index(CLASS_TAGS[label][0]), presence
                ] = 1.5
    layer.set_weights([kernel, bias])


def _copy_body(network: keras.Model, spec: NetworkSpec, yamnet: Yamnet, features: Floats) -> None:
    x = features[:, : features.shape[1] // PATCH_FRAMES * PATCH_FRAMES]
    x = x.reshape(-1, PATCH_FRAMES, features.shape[2], 1)
    rng = np.random.default_rng(0)
    activations = []
    for convolution in yamnet.convolutions:
        x = convolution(x)
        rows = tf.reshape(x, (-1, x.shape[-1])).numpy()
        activations.append(rows[rng.permutation(len(rows))[:20_000]])

    kept = np.arange(1)
    gains: np.ndarray = np.ones(1)
    for index, convolution in enumerate(yamnet.convolutions):
        block = (index + 1) // 2
        kernel, bias = convolution.kernel, convolution.bias
        if convolution.depthwise:
            kernel, bias = kernel[:, :, kept] / gains[:, None], bias[kept]
            if convolution.stride == 1 and block > SKIP_BLOCK:
                kernel = _drop_look_ahead(kernel)
            gains = _levelling_gains(activations[index][:, kept])
            kernel = kernel * gains[:, None]
        else:
            if index:
                kernel, bias = _absorb_dropped(kernel, bias, activations[index - 1], kept)
            kernel = kernel / gains[:, None]
            if block == BODY_BLOCKS:
                kept, gains = np.arange(len(bias)), np.full(len(bias), EMBEDDING_GAIN)
            else:
                width = spec.widths[block - 1] if block else len(bias)
                effects = np.linalg.norm(yamnet.convolutions[index + 2].kernel[0, 0], axis=1)
                kept = np.sort(np.argsort(-effects * activations[index + 1].std(axis=0))[:width])
                gains = _levelling_gains(activations[index][:, kept])
            kernel, bias = kernel[..., kept] * gains, bias[kept]
        network.get_layer(convolution.name).set_weights([kernel, bias * gains])


def _drop_look_ahead(kernel: Floats) -> Floats:
    """(past, now, future) becomes (0, past, now + future / 2); else the body would lag 1.5 s."""
    past, now, future = kernel
    return np.stack([np.zeros_like(past), past, now + future / 2])


def _levelling_gains(activations: Floats) -> Floats:
    """Gains that bring the channels to one range under ReLU6, as they share an int8 scale."""
    peaks = np.quantile(activations, 0.999, axis=0)
    return np.asarray(np.minimum(3.5 / np.maximum(peaks, 1e-6), 8), dtype=np.float32)


def _absorb_dropped(
    kernel: Floats, bias: Floats, inputs: Floats, kept: np.ndarray
) -> tuple[Floats, Floats]:
    """A pointwise layer over the kept inputs, which stand in for the rest by ridge regression."""
    dropped = np.setdiff1d(np.arange(inputs.shape[1]), kept)
    means = inputs.mean(axis=0)
    centred = (inputs - means).astype(np.float64)
    covariance = centred[:, kept].T @ centred / len(centred)
    ridge = np.diag(0.05 * covariance[:, kept].diagonal() + 1e-6)
    stand_ins = np.linalg.solve(covariance[:, kept] + ridge, covariance[:, dropped])
    narrowed = (kernel[0, 0, kept] + stand_ins @ kernel[0, 0, dropped]).astype(np.float32)
    return narrowed[None, None], bias + means @ kernel[0, 0] - means[kept] @ narrowed
