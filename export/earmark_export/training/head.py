"""Trains the causal YOHO's head alone, on the stored outputs of a body that no longer changes.

A pass through the head costs about a tenth of one through the body, so the head can be shown
many more scenes, many more times.
"""

from collections import deque
from collections.abc import Iterator

import keras
import numpy as np
import tensorflow as tf

from earmark.support.arrays import Floats
from earmark_export.networks.bodies import PARTS
from earmark_export.networks.spec import Body
from earmark_export.training.losses import streaming_loss
from earmark_export.training.muon import OPTIMIZERS
from earmark_export.training.settings import Optimizer

PASSES = 6
_KEPT_SCENES = 12_000  # 1.7 GB
_BODY_BATCH_SCENES = 4


class HeadStepper:
    def __init__(self, network: keras.Model, body: Body, kind: Optimizer) -> None:
        junction = [network.get_layer(name).output for name in PARTS[body].outputs]
        self._body = tf.function(keras.Model(network.input, junction), reduce_retracing=True)
        self._head = keras.Model(junction, network.output)
        self._optimizer = OPTIMIZERS[kind](beta_2=0.99, weight_decay=0.05, global_clipnorm=5.0)
        self._optimizer.build(self._head.trainable_variables)
        self._step = tf.function(self._apply)
        self._scenes: deque[tuple[np.ndarray, ...]] = deque(maxlen=_KEPT_SCENES)

    @property
    def variables(self) -> list[keras.Variable]:
        return list(self._optimizer.variables)

    def store(self, features: Floats, targets: Floats) -> None:
        for start in range(0, len(features), _BODY_BATCH_SCENES):
            batch = slice(start, start + _BODY_BATCH_SCENES)
            heard = (x.numpy().astype(np.float16) for x in self._body(features[batch, :, :, None]))
            self._scenes.extend(zip(targets[batch], *heard, strict=True))

    def batches(
        self, rng: np.random.Generator, count: int, size: int
    ) -> Iterator[list[np.ndarray]]:
        scenes = list(self._scenes)
        for chosen in rng.integers(len(scenes), size=(count, size)):
            yield [
                np.stack(part) for part in zip(*(scenes[index] for index in chosen), strict=True)
            ]

    def step(self, batch: list[np.ndarray], learning_rate: float) -> float:
        self._optimizer.learning_rate = learning_rate
        return float(self._step(*(part.astype(np.float32) for part in batch)))

    def _apply(self, targets: tf.Tensor, *heard: tf.Tensor) -> tf.Tensor:
        with tf.GradientTape() as tape:
            logits = self._head(list(heard), training=True)
            loss = streaming_loss(targets, tf.reshape(logits, targets.shape))
        self._optimizer.apply(tape.gradient(loss, self._head.trainable_variables))
        return loss
