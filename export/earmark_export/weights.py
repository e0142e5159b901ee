"""Builds networks, and moves weights between them and checkpoints by layer name."""

from collections.abc import Iterator

import keras
import numpy as np

from earmark.errors import ModelError
from earmark_export.checkpoint import Checkpoint
from earmark_export.networks.cnn_tcn import build_cnn_tcn
from earmark_export.networks.spec import NetworkSpec
from earmark_export.networks.yoho import build_yoho

_ABSENT_LOGITS = (-3.0, -1.0, 1.0)


def build_network(spec: NetworkSpec, frames: int, carry_state: bool = False) -> keras.Model:
    """With `carry_state` it also takes and returns its history. The weights are the same."""
    return (build_cnn_tcn if spec.is_tcn else build_yoho)(spec, frames, carry_state)


def named_weights(network: keras.Model) -> Iterator[tuple[str, keras.Variable]]:
    for layer in network.layers:
        for variable in layer.weights:
            yield f"{layer.name}/{variable.name}", variable


def get_weights(network: keras.Model) -> dict[str, np.ndarray]:
    """The weights in float16, which halves a checkpoint and is far finer than int8."""
    return {name: variable.numpy().astype(np.float16) for name, variable in named_weights(network)}


def set_weights(network: keras.Model, spec: NetworkSpec, checkpoint: Checkpoint) -> None:
    """Copy a checkpoint in. A class that it lacks starts out absent."""
    for name, variable in named_weights(network):
        try:
            value = checkpoint.weights[name].astype(np.float32)
            if name.startswith("output") and not spec.is_tcn:
                value = _match_classes(value, checkpoint.spec.heads[0], spec.heads[0], name)
            variable.assign(value)
        except (KeyError, ValueError) as error:
            raise ModelError(
                f"The checkpoint's {name} does not fit this network",
                "Start from a checkpoint of the same architecture.",
            ) from error


def _match_classes(
    old: np.ndarray, old_classes: tuple[str, ...], classes: tuple[str, ...], name: str
) -> np.ndarray:
    by_class = old.reshape(*old.shape[:-1], -1, len(old_classes), 3)
    matched = np.zeros((*by_class.shape[:-2], len(classes), 3), np.float32)
    if name == "output/bias":
        matched[...] = _ABSENT_LOGITS
    for index, label in enumerate(classes):
        if label in old_classes:
            matched[..., index, :] = by_class[..., old_classes.index(label), :]
    return matched.reshape(*old.shape[:-1], -1)


def restore_network(checkpoint: Checkpoint, frames: int, carry_state: bool = False) -> keras.Model:
    network = build_network(checkpoint.spec, frames, carry_state)
    set_weights(network, checkpoint.spec, checkpoint)
    return network
