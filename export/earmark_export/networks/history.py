"""The past that a causal layer needs: zeros in training, carried state on the device."""

from typing import Any

import keras
import tensorflow as tf
from keras import layers

Tensor = Any


class History:
    """Gives each causal layer its past, and collects the states of the exported network."""

    def __init__(self, carry_state: bool) -> None:
        self._carry_state = carry_state
        self._states_in: list[Tensor] = []
        self._states_out: list[Tensor] = []

    def extend(self, x: Tensor, name: str, frames: int) -> Tensor:
        """Put the last `frames` of the previous call before `x`."""
        state = keras.Input((frames, *x.shape[2:]), batch_size=1, name=f"{name}_state")
        x = layers.Concatenate(axis=1)([state, x])
        self._states_in.append(state)
        self._states_out.append(layers.Cropping2D(((x.shape[1] - frames, 0), (0, 0)))(x))
        return x

    def pad(self, x: Tensor, name: str, frames: int, bands: tuple[int, int]) -> Tensor:
        if frames and self._carry_state:
            x, frames = self.extend(x, name, frames), 0
        return layers.ZeroPadding2D(((frames, 0), bands))(x) if frames or any(bands) else x

    def delay(self, x: Tensor, name: str, frames: int) -> Tensor:
        if not frames:
            return x
        padded, size = self.pad(x, name, frames, (0, 0)), x.shape[1:]
        if self._carry_state:
            return layers.Cropping2D(((0, frames), (0, 0)))(padded)
        # The same, but the gradient of a strided slice takes a tenth of a training step.
        return layers.Lambda(lambda x: tf.slice(x, (0, 0, 0, 0), (-1, *size)), size)(padded)

    def model(self, features: Tensor, logits: Tensor) -> keras.Model:
        if not self._states_in:
            return keras.Model(features, logits)
        return keras.Model([features, *self._states_in], [logits, *self._states_out])
