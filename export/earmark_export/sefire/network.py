"""The paper's Figure 2: (batch, frames, bands, 1) to a logit for each class."""

import keras
from keras import layers

from earmark_export.networks.history import Tensor

_WIDTHS = (12, 24, 48, 96)
_FILTERS, _FILTER_LENGTH = 6, 10


class _ZeroMeanConv(layers.Conv2D):  # type: ignore[misc]
    """Deaf to a constant, which in log-mels is the recording's gain."""

    def convolution_op(self, inputs: Tensor, kernel: Tensor) -> Tensor:
        # Zeros at the edges would bring the gain back in.
        padding = [(0, 0), *(((size - 1) // 2, size // 2) for size in self.kernel_size), (0, 0)]
        centred = kernel - keras.ops.mean(kernel, axis=(0, 1), keepdims=True)
        return keras.ops.conv(keras.ops.pad(inputs, padding, "symmetric"), centred)


def _activate(x: Tensor, name: str) -> Tensor:
    return layers.ELU()(layers.BatchNormalization(scale=False, momentum=0.95, name=name)(x))


def _conv(x: Tensor, name: str, width: int, size: int, stride: int = 1) -> Tensor:
    return layers.Conv2D(width, size, stride, "same", use_bias=False, name=name)(x)


def build_sefire(frames: int, bands: int, classes: int, batch: int | None = None) -> keras.Model:
    features = keras.Input((frames, bands, 1), batch_size=batch)
    shapes = {"time": (_FILTER_LENGTH, 1), "frequency": (1, _FILTER_LENGTH)}
    filtered = [
        _ZeroMeanConv(_FILTERS, shape, padding="same", use_bias=False, name=name)(features)
        for name, shape in shapes.items()
    ]
    x = layers.Concatenate()([layers.MaxPooling2D()(each) for each in filtered])
    for block, width in enumerate(_WIDTHS):
        stride = 2 if block else 1
        active = _activate(x, f"block{block}_norm1")
        shortcut = _conv(active, f"block{block}_shortcut", width, 1, stride) if block else x
        x = _activate(_conv(active, f"block{block}_conv1", width, 3, stride), f"block{block}_norm2")
        x = shortcut + _conv(x, f"block{block}_conv2", width, 3)
    x = layers.Flatten()(_conv(_activate(x, "norm"), "gather", 1, 1))
    return keras.Model(features, layers.Dense(classes, name="dense")(x))
