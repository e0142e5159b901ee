"""YOHO (Venkatesh, Moffat and Miranda, 2022): the paper's network and a causal one.

Both map (batch, frames, bands, 1) to logits of shape (batch, steps, lags * classes * 3), where
the three are presence, start and end. The causal form is trained on whole scenes and exported
with its history as inputs and outputs; the weights are the same.
"""

from collections.abc import Sequence

import keras
from keras import layers

from earmark_export.networks.history import History, Tensor
from earmark_export.networks.spec import BODY_BLOCKS, STEM_WIDTH, STRIDES, NetworkSpec

EMBEDDING_LAYER = "embedding"
TAGS = 128
TAG_STEPS = 6
SKIP_BLOCK = 5
# The layers that all later ones read from.
BODY_OUTPUTS = (f"block{BODY_BLOCKS}_pointwise_out", "timing_narrow_out")
SHARED_LAYERS = ("stem", "timing_narrow", *(f"block{n}_" for n in range(1, BODY_BLOCKS + 1)))
_HIDDEN_WIDTH = 160
_STEM_L2, _L2, _DROPOUT = 0.001, 0.01, 0.1  # the paper's section 3.2


def head_prefix(number: int) -> str:
    return f"added{number}_" if number else ""


class _Layers:
    """Makes convolutions that are centred in time, causal, or causal with carried state."""

    def __init__(self, spec: NetworkSpec, history: History, prefix: str = "") -> None:
        self._causal, self._regularized = spec.causal, spec.regularized
        self.prefix = prefix
        self._history = history

    def conv(
        self,
        x: Tensor,
        name: str,
        width: int | None,
        kernel: tuple[int, int] = (1, 1),
        stride: int = 1,
        linear: bool = False,
    ) -> Tensor:
        """A convolution and its activation. With no width it is depthwise."""
        name = self.prefix + name
        if self._causal:
            bands = (0, 0) if kernel[1] == 1 else (kernel[1] - stride - 1, 1)
            x = self._history.pad(x, name, kernel[0] - stride, bands)
        options = {
            "strides": stride,
            "padding": "valid" if self._causal else "same",
            "use_bias": self._causal,
            "name": name,
        }
        if width is None:
            x = layers.DepthwiseConv2D(kernel, depthwise_initializer=_newest_tap, **options)(x)
        else:
            initializer = "zeros" if linear else "he_normal"
            if self._regularized:
                options["kernel_regularizer"] = keras.regularizers.L2(
                    _STEM_L2 if name == "stem" else _L2
                )
            x = layers.Conv2D(width, kernel, kernel_initializer=initializer, **options)(x)
        if linear:
            return x
        if self._causal:
            # Batch norm is folded into the starting weights. The cap keeps int8 steps fine.
            return layers.Activation("relu6", name=f"{name}_out")(x)
        norm = layers.BatchNormalization(scale=False, epsilon=1e-4, momentum=0.9, name=f"{name}_bn")
        x = layers.ReLU()(norm(x))
        dropped = self._regularized and name.endswith("pointwise")
        return layers.SpatialDropout2D(_DROPOUT)(x) if dropped else x

    def blocks(self, x: Tensor, widths: Sequence[int], first: int, last: int) -> Tensor:
        for block in range(first, last + 1):
            x = self.conv(x, f"block{block}_depthwise", None, (3, 3), STRIDES[block - 1])
            x = self.conv(x, f"block{block}_pointwise", widths[block - 1])
        return x


def _add(x: Tensor, y: Tensor) -> Tensor:
    """Keras's own Add flattens a single step into a bias, which breaks LiteRT's GPU shaders."""
    return layers.Lambda(lambda pair: pair[0] + pair[1])([x, y])


def _newest_tap(shape: tuple[int, ...], dtype: str | None = None) -> Tensor:
    """A depthwise kernel that starts near the identity, so the head trains without batch norm."""
    kernel = keras.ops.convert_to_numpy(keras.random.normal(shape, stddev=0.15)).copy()
    kernel[-1, shape[1] // 2] += 1
    return keras.ops.convert_to_tensor(kernel, dtype)


def build_yoho(spec: NetworkSpec, frames: int, carry_state: bool) -> keras.Model:
    history = History(carry_state)
    make = _Layers(spec, history)
    features = keras.Input((frames, spec.front_end.bands, 1), batch_size=1 if carry_state else None)

    x = make.conv(features, "stem", STEM_WIDTH, (3, 3), stride=2)
    early = make.blocks(x, spec.widths, 1, SKIP_BLOCK)
    body = make.blocks(early, spec.widths, SKIP_BLOCK + 1, BODY_BLOCKS)
    if not spec.causal:
        x = make.blocks(body, spec.widths, BODY_BLOCKS + 1, len(STRIDES))
        x = layers.Reshape((x.shape[1], -1))(x)
        return keras.Model(features, layers.Conv1D(3 * len(spec.classes), 1, name="output")(x))

    early, steps = make.conv(early, "timing_narrow", 24), body.shape[1]
    heads = [
        _causal_head(_Layers(spec, history, head_prefix(number)), spec, len(classes), early, body)
        for number, classes in enumerate(spec.heads)
    ]
    logits = heads[0]
    if len(heads) > 1:
        by_lag = (layers.Reshape((steps, len(spec.lags_steps), -1))(head) for head in heads)
        logits = layers.Concatenate()(list(by_lag))
    return history.model(features, layers.Reshape((steps, -1))(logits))


def _causal_head(
    make: _Layers, spec: NetworkSpec, classes: int, early: Tensor, body: Tensor
) -> Tensor:
    """Joins three views of each step, and predicts it once for each lag."""
    steps, outputs = body.shape[1], len(spec.lags_steps) * classes * 3
    tail = layers.SpatialDropout2D(0.25)(body)
    tail = make.blocks(tail, spec.widths, BODY_BLOCKS + 1, len(STRIDES))

    # What it is: tags start as rows of YAMNet's classifier, which has heard far more than we have.
    embedding = layers.AveragePooling2D((1, body.shape[2]), name=make.prefix + EMBEDDING_LAYER)(
        body
    )
    tags = make.conv(embedding, "tags", TAGS, linear=True)
    tags = make.conv(tags, "tags_smooth", None, (3, 1))

    # When it is: an early block still has four rows a step, and less delay than the body.
    timing = make.conv(layers.Reshape((steps, 1, -1))(early), "timing", 96)

    # Whole paths are dropped so that the head cannot lean on memorised clips alone.
    tail = layers.Dropout(0.2, noise_shape=(None, 1, 1, 1))(layers.Reshape((steps, 1, -1))(tail))
    x = layers.SpatialDropout2D(0.1)(layers.Concatenate()([tags, timing, tail]))
    x = make.conv(x, "join", _HIDDEN_WIDTH)
    x = make.conv(x, "align", _HIDDEN_WIDTH, (4, 1))
    for number in (1, 2):
        context = make.conv(x, f"context{number}_depthwise", None, (7, 1))
        context = make.conv(context, f"context{number}", _HIDDEN_WIDTH, linear=True)
        x = _add(x, context)

    from_hidden = make.conv(x, "output", outputs, linear=True)
    from_tags = make.conv(tags, "output_tags", outputs, (TAG_STEPS, 1), linear=True)
    return _add(from_hidden, from_tags)
