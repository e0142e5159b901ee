"""One gradient step, and the variables that a resumed run must get back."""

from dataclasses import dataclass

import keras
import numpy as np
import tensorflow as tf

from earmark.support.arrays import Floats
from earmark_export.networks.bodies import PARTS
from earmark_export.networks.spec import NetworkSpec
from earmark_export.networks.yamnet import Yamnet
from earmark_export.networks.yamnet_shape import EMBEDDING_LAYER
from earmark_export.training import losses
from earmark_export.training.muon import OPTIMIZERS
from earmark_export.training.settings import Optimizer

# The early layers take half of a step's time and need the least change.
_EARLY_PERIOD_STEPS = 6


@dataclass(frozen=True)
class _Group:
    variables: list[keras.Variable]
    optimizer: keras.Optimizer
    rate: float

    @classmethod
    def of(
        cls, kind: Optimizer, variables: list[keras.Variable], rate: float, weight_decay: float
    ) -> "_Group":
        optimizer = OPTIMIZERS[kind](beta_2=0.99, weight_decay=weight_decay or None)
        optimizer.build(variables)
        return cls(variables, optimizer, rate)


def _split_into_groups(network: keras.Model, spec: NetworkSpec, kind: Optimizer) -> list[_Group]:
    """From the output back to the input."""
    variables = network.trainable_variables
    if not spec.causal:
        return [_Group.of(kind, variables, 1, 0.02)]
    parts = PARTS[spec.body]
    body_rate = parts.relative_rate
    head = [v for v in variables if not v.path.startswith(parts.early + parts.late)]
    return [
        _Group.of(kind, head, 1, 0.02),
        _Group.of(kind, [v for v in variables if v.path.startswith(parts.late)], body_rate, 0),
        _Group.of(kind, [v for v in variables if v.path.startswith(parts.early)], body_rate, 0),
    ]


class Stepper:
    """Takes gradient steps, at its own rate for each part of the network."""

    def __init__(
        self, network: keras.Model, spec: NetworkSpec, teacher: Yamnet | None, kind: Optimizer
    ) -> None:
        self._spec = spec
        self._teacher = teacher
        self._network = network
        extra = [network.get_layer(EMBEDDING_LAYER).output] if teacher else []
        self._model = keras.Model(network.input, [network.output, *extra, network.output])
        self._groups = _split_into_groups(network, spec, kind)
        self._step = tf.function(self._apply)

    def step(
        self, features: Floats, targets: Floats, taught: Floats | None, learning_rate: float
    ) -> Floats:
        """Learn from a batch. Returns the detection loss and the distillation loss."""
        for group in self._groups:
            group.optimizer.learning_rate = group.rate * learning_rate
        steps_done = int(self._groups[0].optimizer.iterations)
        every_layer = not self._spec.causal or steps_done % _EARLY_PERIOD_STEPS == 0
        return np.asarray(self._step(features[..., None], targets, taught, every_layer))

    def _apply(
        self, features: tf.Tensor, targets: tf.Tensor, taught: tf.Tensor, every_layer: bool
    ) -> tf.Tensor:
        with tf.GradientTape() as tape:
            logits, embedding, *_ = self._model(features, training=True)
            logits = tf.reshape(logits, targets.shape)
            if self._spec.is_tcn:
                detection = losses.weighted_cross_entropy(targets, logits)
            elif self._spec.causal:
                detection = losses.streaming_loss(targets, logits)
            else:
                detection = losses.paper_loss(targets, tf.sigmoid(logits))
            distillation = tf.constant(0.0)
            if self._teacher:
                distillation = losses.distillation_loss(self._teacher, taught, embedding)
            loss = detection + distillation + sum(self._model.losses)
        max_norm = 1.0 if self._spec.is_tcn else 10.0
        groups = self._groups if every_layer else self._groups[:2]
        gradients = tape.gradient(loss, [group.variables for group in groups])
        for group, some in zip(groups, gradients, strict=True):
            # No gradient reaches the MobileNet's tags.
            pairs = zip(some, group.variables, strict=True)
            own = [tf.zeros(v.shape) if gradient is None else gradient for gradient, v in pairs]
            group.optimizer.apply(tf.clip_by_global_norm(own, max_norm)[0], group.variables)
        return tf.stack([detection, distillation])

    @property
    def variables(self) -> list[keras.Variable]:
        """The weights, the dropout generators and the optimizers' moments."""
        moments = [variable for group in self._groups for variable in group.optimizer.variables]
        return [*self._network.variables, *moments]
