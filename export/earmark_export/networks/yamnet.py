"""Google's YAMNet (Apache-2.0) as a teacher, read from an ONNX file with float weights."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import onnx
import tensorflow as tf
from google.protobuf.message import DecodeError

from earmark.errors import ModelError
from earmark.support.arrays import Floats
from earmark_export.networks.yamnet_shape import BODY_BLOCKS, STRIDES

PATCH_FRAMES = 96
CREDIT = "YAMNet (Google, Apache-2.0), trained on AudioSet"

_FIX = "Give YAMNet as ONNX with batch norm folded in; docs/training.md says where to get it."


@dataclass(frozen=True)
class Convolution:
    name: str
    kernel: Floats
    bias: Floats
    stride: int

    @property
    def depthwise(self) -> bool:
        return self.name.endswith("depthwise")

    def __call__(self, x: tf.Tensor) -> tf.Tensor:
        convolve = tf.nn.depthwise_conv2d if self.depthwise else tf.nn.conv2d
        x = convolve(x, self.kernel, [1, self.stride, self.stride, 1], "SAME")
        return tf.nn.relu(tf.nn.bias_add(x, self.bias))


class Yamnet:
    """The stem and 13 blocks under YOHO's layer names, and the classifier of 521 tags."""

    def __init__(self, path: Path) -> None:
        weights = _read_weights(path)
        layout = [("stem", 2)]
        for block, stride in enumerate(STRIDES[:BODY_BLOCKS], start=1):
            layout += [(f"block{block}_depthwise", stride), (f"block{block}_pointwise", 1)]
        if len(weights) != len(layout) + 1 or weights[-1][0].shape != (521, 1024):
            raise ModelError(f"{path} is not YAMNet's 27 convolutions and one dense layer", _FIX)
        self.convolutions = []
        for (name, stride), (kernel, bias) in zip(layout, weights, strict=False):
            axes = (2, 3, 0, 1) if name.endswith("depthwise") else (2, 3, 1, 0)
            self.convolutions.append(Convolution(name, kernel.transpose(axes), bias, stride))
        self.dense_kernel, self.dense_bias = weights[-1][0].T, weights[-1][1]
        self._embed = tf.function(
            self._forward, input_signature=[tf.TensorSpec((None, PATCH_FRAMES, 64, 1))]
        )

    def _forward(self, x: tf.Tensor) -> tf.Tensor:
        for convolution in self.convolutions:
            x = convolution(x)
        return tf.reduce_mean(x, axis=(1, 2))

    def embed(self, features: Floats) -> Floats:
        """The embedding of each whole patch in (frames, 64) features, as (patches, 1024)."""
        patches = features[: len(features) // PATCH_FRAMES * PATCH_FRAMES]
        return np.asarray(self._embed(patches.reshape(-1, PATCH_FRAMES, 64, 1)))

    def tag(self, features: Floats) -> Floats:
        """Each patch's probabilities, as (patches, 521)."""
        return np.asarray(tf.sigmoid(self.embed(features) @ self.dense_kernel + self.dense_bias))


def _read_weights(path: Path) -> list[tuple[Floats, Floats]]:
    try:
        graph = onnx.load(path).graph
        tensors = {tensor.name: onnx.numpy_helper.to_array(tensor) for tensor in graph.initializer}
        made_from = {node.output[0]: node.input[0] for node in graph.node if node.input}

        def stored(name: str) -> Floats:
            # Simulated quantization may stand between a layer and its float weights.
            return tensors[name].astype(np.float32) if name in tensors else stored(made_from[name])

        weighted = [node for node in graph.node if node.op_type in ("Conv", "Gemm")]
        return [(stored(node.input[1]), stored(node.input[2])) for node in weighted]
    except (OSError, DecodeError, LookupError, onnx.checker.ValidationError) as error:
        raise ModelError(f"Cannot read YAMNet from {path}: {error}", _FIX) from error
