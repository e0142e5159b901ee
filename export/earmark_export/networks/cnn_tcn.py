"""The TCN and CNN-TCN (Meléndez-Catalán, Molina and Gómez, 2020).

Both map (batch, frames, bands, 1) to a logit a frame for each class and for none of them. The
exported form takes only new frames through the CNN, and carries its output for the last 10 s.
"""

import keras
import numpy as np
from keras import layers

from earmark_export.networks.history import History, Tensor
from earmark_export.networks.spec import TCN_WINDOW_FRAMES, NetworkSpec

CNN_BLOCKS = 7
DILATIONS = (1, 2, 4, 8, 16, 32)
# The paper's 0.15 is for 100 passes over the same audio. Here no scene comes more than twice.
_DROPOUT = 0.03


def build_cnn_tcn(spec: NetworkSpec, frames: int, carry_state: bool) -> keras.Model:
    cnn_width, tcn_width, taps = spec.widths
    history = History(carry_state)
    # Without state it takes any length, so that training can use parts of a window.
    shape = (frames if carry_state else None, spec.front_end.bands, 1)
    features = keras.Input(shape, batch_size=1 if carry_state else None)

    x = features
    for block in range(1, CNN_BLOCKS + 1 if cnn_width else 0):
        x = _cnn_block(history, x, f"cnn{block}", cnn_width, carry_state)
    x = layers.Reshape((-1, 1, x.shape[2] * x.shape[3]))(x)
    if carry_state:
        x = history.extend(x, "window", TCN_WINDOW_FRAMES - frames)

    for block, dilation in enumerate(DILATIONS):
        # The Edge TPU needs one dilation for both axes. It changes nothing on an axis of length 1.
        rate = (dilation, dilation if carry_state else 1)
        options = {"kernel_size": (taps, 1), "dilation_rate": rate, "padding": "same"}
        y = layers.Conv2D(
            tcn_width,
            activation="relu",
            kernel_initializer="he_normal",
            name=f"tcn{block}_a",
            **options,
        )(x)
        y = layers.SpatialDropout2D(_DROPOUT)(y)
        # With no normalisation, each block starts as nearly its shortcut alone.
        small = keras.initializers.VarianceScaling(0.05)
        y = layers.Conv2D(tcn_width, kernel_initializer=small, name=f"tcn{block}_b", **options)(y)
        if block < len(DILATIONS) - 1:
            start = "he_normal" if block == 0 else _identity
            x = layers.Conv2D(tcn_width, 1, kernel_initializer=start, name=f"tcn{block}_shortcut")(
                x
            )
        x = layers.ReLU()(layers.Add()([x, y]))

    if carry_state:
        (look_ahead,) = spec.lags_steps
        x = layers.Cropping2D(((TCN_WINDOW_FRAMES - look_ahead - frames, look_ahead), (0, 0)))(x)
    logits = layers.Conv2D(len(spec.classes) + 1, 1, name="classes")(x)
    return history.model(features, layers.Reshape((-1, logits.shape[-1]))(logits))


def _cnn_block(history: History, x: Tensor, name: str, width: int, carry_state: bool) -> Tensor:
    # Padding only the past delays the CNN's view by 0.1 s in all, which the TCN makes up.
    x = history.pad(x, name, frames=2, bands=(1, 1))
    start = _zero_mean if x.shape[-1] == 1 else keras.initializers.VarianceScaling(1.4)
    x = layers.Conv2D(width, 3, kernel_initializer=start, name=name)(x)
    # The two commute. Pooling first trains faster; ReLU first is fused into the convolution.
    if carry_state:
        return layers.MaxPooling2D((1, 2))(layers.ReLU()(x))
    return layers.ReLU()(layers.MaxPooling2D((1, 2))(x))


def _zero_mean(shape: tuple[int, ...], dtype: str | None = None) -> Tensor:
    """Mostly edge detectors: the features lie between 0 and 1, and their mean would swamp them."""
    kernel = keras.random.normal(shape, stddev=2.0, dtype=dtype)
    return kernel - 0.9 * keras.ops.mean(kernel, axis=(0, 1), keepdims=True)


def _identity(shape: tuple[int, ...], dtype: str | None = None) -> Tensor:
    return keras.ops.convert_to_tensor(np.eye(shape[-1]).reshape(shape), dtype)
