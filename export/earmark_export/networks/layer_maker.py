"""The convolutions that YOHO's bodies and heads are made of."""

from collections.abc import Sequence

import keras
from keras import layers

from earmark_export.networks.history import History, Tensor
from earmark_export.networks.spec import NetworkSpec
from earmark_export.networks.yamnet_shape import STRIDES

_STEM_L2, _L2, _DROPOUT = 0.001, 0.01, 0.1  # the YOHO paper's section 3.2


class LayerMaker:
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
        gain: float = 1.0,
    ) -> Tensor:
        """A convolution and its activation. With no width it is depthwise.

        A `gain` under 1 starts the weights smaller, for inputs that are large.
        """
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
            initializer = "zeros" if linear else keras.initializers.VarianceScaling(2 * gain**2)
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


def add(x: Tensor, y: Tensor) -> Tensor:
    """Keras's own Add flattens a single step into a bias, which breaks LiteRT's GPU shaders."""
    return layers.Lambda(lambda pair: pair[0] + pair[1])([x, y])


def _newest_tap(shape: tuple[int, ...], dtype: str | None = None) -> Tensor:
    """A depthwise kernel that starts near the identity, so the head trains without batch norm."""
    kernel = keras.ops.convert_to_numpy(keras.random.normal(shape, stddev=0.15)).copy()
    kernel[-1, shape[1] // 2] += 1
    return keras.ops.convert_to_tensor(kernel, dtype)
