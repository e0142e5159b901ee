"""The second stage: a narrowed YAMNet, behind layers that turn the first stage's bands into its."""

import keras
from keras import layers

from earmark_export.networks.mobilenet import TAG_FLOOR, TAG_GAIN
from earmark_export.networks.yamnet import PATCH_FRAMES
from earmark_export.networks.yamnet_shape import (
    BODY_BLOCKS,
    EMBEDDING_LAYER,
    STEM_WIDTH,
    STREAMING_WIDTHS,
    STRIDES,
)

BANDS_LAYERS, OUTPUT_LAYER = ("bands_hidden", "bands"), "output"
YAMNET_BANDS, HIDDEN_BANDS = 64, 192


def build_bands(bands: int) -> keras.Model:
    """From frames of `bands` bands to YAMNet's, both as (frames, bands, 1)."""
    features = keras.Input((PATCH_FRAMES, bands, 1))
    x = layers.Reshape((PATCH_FRAMES, 1, bands))(features)
    x = layers.Conv2D(HIDDEN_BANDS, 1, activation="relu", name=BANDS_LAYERS[0])(x)
    x = layers.Conv2D(YAMNET_BANDS, 1, name=BANDS_LAYERS[1])(x)
    return keras.Model(features, layers.Reshape((PATCH_FRAMES, YAMNET_BANDS, 1))(x))


def build_second_stage(bands: int, classes: int) -> keras.Model:
    """From a window of frames to a logit for each class."""
    front = build_bands(bands)
    x = layers.Conv2D(STEM_WIDTH, 3, 2, "same", activation="relu6", name="stem")(front.output)
    for block, (stride, width) in enumerate(
        zip(STRIDES[:BODY_BLOCKS], STREAMING_WIDTHS, strict=False), 1
    ):
        name = f"block{block}"
        x = layers.DepthwiseConv2D(3, stride, "same", activation="relu6", name=f"{name}_depthwise")(
            x
        )
        x = layers.Conv2D(width, 1, activation="relu6", name=f"{name}_pointwise")(x)
    x = layers.GlobalAveragePooling2D(name=EMBEDDING_LAYER)(x)
    # Limited as the tags are. In silence YAMNet's logits reach -700, which int8 cannot span.
    limited = layers.ReLU(6)(layers.Dense(classes, name=OUTPUT_LAYER)(x))
    return keras.Model(front.input, layers.Rescaling(1 / TAG_GAIN, TAG_FLOOR)(limited))
