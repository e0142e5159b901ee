"""Starts both of `general`'s stages from mn04's weights."""

from collections.abc import Iterator
from pathlib import Path

import keras
import numpy as np

from earmark.support.arrays import Floats
from earmark_export.networks import mobilenet
from earmark_export.networks.audioset import ADDED_CLASS_TAGS, CLASS_TAGS
from earmark_export.networks.mobilenet import HARD_SWISH_GAIN, TAG_FLOOR, TAG_GAIN
from earmark_export.networks.mobilenet_shape import FIRST_BLOCK, FULL
from recipes.general import mn04

_ABSENT_LOGITS = (-3.5, -1.5, 1.5)
_LEVEL, _MAX_GAIN = 4.0, 16.0


def start_from_mn04(network: keras.Model, path: Path, features: Floats) -> None:
    """The first stage. `features`, (scenes, frames, bands), show how large each channel gets."""
    *body, hidden, classifier = mn04.read_layers(path)
    _copy_body(network, iter(body))
    weights = np.linspace(0.6, 1.4, mobilenet.AVERAGED_STEPS) / mobilenet.AVERAGED_STEPS
    for layer in network.layers:
        if layer.name.endswith("_lately"):
            layer.set_weights([np.ones(layer.kernel.shape) * weights[:, None, None, None]])
    kernel, bias = hidden
    kernel = np.concatenate([kernel, np.zeros_like(kernel)], axis=2) / HARD_SWISH_GAIN
    network.get_layer("late_hidden").set_weights([kernel, bias])
    tags = [*mobilenet.SOUND_TAGS, *(tags[0] for tags in (CLASS_TAGS | ADDED_CLASS_TAGS).values())]
    _copy_tags(network.get_layer(mobilenet.TAGS_LAYER), classifier, tags)
    start_absent(network)
    _level_channels(network, features)


def start_absent(network: keras.Model) -> None:
    """An untrained head then reports nothing."""
    output = network.get_layer("output")
    output.bias.assign(np.resize(_ABSENT_LOGITS, output.bias.shape))


def start_second_stage(network: keras.Model, path: Path, tags: list[int], windows: Floats) -> None:
    """Its last layer gets these of AudioSet's tags."""
    *body, (kernel, bias), classifier = mn04.read_layers(path)
    _copy_body(network, iter(body))
    network.get_layer("late_hidden").set_weights([kernel / HARD_SWISH_GAIN, bias])
    _copy_tags(network.get_layer(mobilenet.TAGS_LAYER), classifier, tags)
    _level_channels(network, windows)


def _copy_body(network: keras.Model, stored: Iterator[tuple[Floats, Floats]]) -> None:
    def copy(name: str, input_gain: float = 1.0) -> None:
        kernel, bias = next(stored)
        network.get_layer(name).set_weights([kernel / input_gain, bias])

    _copy_stem(network, stored)
    for number, block in FULL.blocks.items():
        name = mobilenet.block_name(number)
        gain = HARD_SWISH_GAIN if block.hard_swish else 1.0
        if number > FIRST_BLOCK:
            copy(f"{name}_expand")
        (kernel, bias), depthwise = next(stored), network.get_layer(f"{name}_depthwise")
        kernel = fold_future(kernel.transpose(0, 1, 3, 2), depthwise.kernel.shape[0]) / gain
        depthwise.set_weights([kernel, bias])
        if block.squeezed:
            copy(f"{name}_squeeze", gain)
            copy(f"{name}_excite")
        copy(f"{name}_project", gain)
    copy("late_last")


def _copy_tags(layer: keras.Layer, classifier: tuple[Floats, Floats], tags: list[int]) -> None:
    (kernel, bias), rows = classifier, mn04.ROWS_OF_YAMNET_TAGS[tags]
    layer.set_weights(
        [kernel[..., rows] * TAG_GAIN / HARD_SWISH_GAIN, (bias[rows] - TAG_FLOOR) * TAG_GAIN]
    )


def _copy_stem(network: keras.Model, stored: Iterator[tuple[Floats, Floats]]) -> None:
    """It takes four layers: the stem, the first block's two, and the next one's expansion."""
    network.get_layer("early_levels").set_weights([mn04.band_offsets()[:, None]])
    kernel, bias = next(stored)
    kernel, bias = kernel * mn04.INPUT_GAIN, bias + mn04.INPUT_SILENCE * kernel.sum(axis=(0, 1, 2))
    network.get_layer("early_gate").set_weights([kernel, bias + 3])
    network.get_layer("early_stem").set_weights([kernel / HARD_SWISH_GAIN, bias / HARD_SWISH_GAIN])
    kernel, bias = next(stored)
    network.get_layer("early_1_depthwise").set_weights([kernel.transpose(0, 1, 3, 2), bias])
    (project, project_bias), (expand, bias) = next(stored), next(stored)
    network.get_layer("early_2_expand").set_weights(
        [np.concatenate([expand, project @ expand], axis=2), bias + project_bias @ expand[0, 0]]
    )


def _level_channels(network: keras.Model, features: Floats) -> None:
    """Brings the channels that share an int8 scale to one size, which changes no output.

    A gain passes through a ReLU, but not a hard swish. The early layers need it most anyway.
    """
    # A layer, and each layer that reads its channels, from this input on.
    readers = {
        "early_stem": [("early_1_depthwise", 0), ("early_2_expand", 0)],
        "early_1_depthwise": [("early_2_expand", mobilenet.STEM_WIDTH)],
    }
    for number, block in FULL.blocks.items():
        name = mobilenet.block_name(number)
        if not block.hard_swish:
            readers[f"{name}_expand"] = [(f"{name}_depthwise", 0)]
            readers[f"{name}_depthwise"] = [(f"{name}_project", 0)]
            readers[f"{name}_depthwise"] += [(f"{name}_squeeze", 0)] if block.squeezed else []
    watched = [network.get_layer(name).output for name in ("early_stem_out", *list(readers)[1:])]
    outputs = keras.Model(network.input, watched)(features[..., None].astype(np.float32))
    for (name, later), output in zip(readers.items(), outputs, strict=True):
        values = np.abs(output) if name == "early_stem" else np.maximum(output, 0)
        peaks = np.quantile(values.reshape(-1, values.shape[-1]), 0.9999, axis=0)
        gains = _LEVEL / np.maximum(peaks, _LEVEL / _MAX_GAIN)
        kernel, bias = network.get_layer(name).get_weights()
        by_channel = gains[:, None] if name.endswith("depthwise") else gains
        network.get_layer(name).set_weights([kernel * by_channel, bias * gains])
        for reader, first in later:
            kernel, bias = network.get_layer(reader).get_weights()
            kernel[:, :, first : first + len(gains)] /= gains[:, None]
            network.get_layer(reader).set_weights([kernel, bias])


def fold_future(kernel: Floats, rows: int) -> Floats:
    """The rows beyond so many join the last one that is kept, as if the sound held still."""
    last = rows - 1
    return np.concatenate([kernel[:last], kernel[last:].sum(axis=0, keepdims=True)])
