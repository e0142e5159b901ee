"""The second stage: a MobileNetV3 in mn04's own shape, which judges a whole window at once.

The first stage had to learn to stream, and lost some of mn04's knowledge on the way. This one
keeps it. It runs only on a CPU, so it may use operators that the Edge TPU lacks.
"""

import keras
from keras import layers

from earmark_export.networks import mobilenet
from earmark_export.networks.history import History, Tensor
from earmark_export.networks.layer_maker import add
from earmark_export.networks.mobilenet import TAG_FLOOR, TAG_GAIN
from earmark_export.networks.mobilenet_shape import FIRST_BLOCK, FULL, Block

WINDOW_FRAMES = 256  # with twice as many, mn04 itself finds no more on the dev split
HIDDEN_OUTPUT = "late_hidden_out"
MN04_BANDS = 128  # its averages run over them all, so it must also see those above 8 kHz as silent


class _Centred(History):
    """A window's layers see both ways, so nothing waits."""

    def pad(self, x: Tensor, name: str, frames: int, bands: tuple[int, int]) -> Tensor:
        if name == "early_stem":
            bands = (bands[0], bands[1] + MN04_BANDS - x.shape[2])
        return layers.ZeroPadding2D(((frames - frames // 2, frames // 2), bands))(x)

    def delay(self, x: Tensor, name: str, frames: int) -> Tensor:
        return x


def build_second_stage(bands: int, classes: int, tags_per_class: int) -> keras.Model:
    """From a window of frames to a logit for each class, which is the highest of its tags."""
    features = keras.Input((WINDOW_FRAMES, bands, 1))
    x = mobilenet.build_stem(features, _Centred(carry_state=False))
    for number, block in FULL.blocks.items():
        x = _block(x, mobilenet.block_name(number), block)
    x = mobilenet.hard_swish(layers.Conv2D(mobilenet.EMBEDDING_WIDTH, 1, name="late_last")(x))
    x = layers.GlobalAveragePooling2D(keepdims=True, name=mobilenet.EMBEDDING_LAYER)(x)
    x = mobilenet.hard_swish(layers.Conv2D(FULL.hidden_width, 1, name="late_hidden")(x))
    x = layers.Identity(name=HIDDEN_OUTPUT)(x)
    # Limited as the first stage's tags are: lower logits are only noise.
    x = layers.ReLU(6)(layers.Conv2D(classes * tags_per_class, 1, name=mobilenet.TAGS_LAYER)(x))
    x = keras.ops.max(layers.Reshape((classes, tags_per_class))(x), axis=-1)
    return keras.Model(features, layers.Rescaling(1 / TAG_GAIN, TAG_FLOOR)(x))


def _block(x: Tensor, name: str, block: Block) -> Tensor:
    activate = mobilenet.hard_swish if block.hard_swish else keras.ops.relu
    y = activate(mobilenet.Pointwise(block.expanded, f"{name}_expand")(x))
    if name == mobilenet.block_name(FIRST_BLOCK):
        y = mobilenet.EarlyRounding()(y)
    if block.stride > 1:
        y = layers.ZeroPadding2D(block.kernel // 2)(y)  # "same" would pad on the other side
    padding = "valid" if block.stride > 1 else "same"
    y = layers.DepthwiseConv2D(block.kernel, block.stride, padding, name=f"{name}_depthwise")(y)
    y = activate(y)
    if block.squeezed:
        gates = layers.GlobalAveragePooling2D(keepdims=True)(y)
        gates = layers.Conv2D(block.squeezed, 1, activation="relu", name=f"{name}_squeeze")(gates)
        y = y * layers.Conv2D(block.expanded, 1, activation="sigmoid", name=f"{name}_excite")(gates)
    y = mobilenet.Pointwise(block.width, f"{name}_project")(y)
    return mobilenet.EarlyRounding()(add(x, y) if y.shape == x.shape else y)
