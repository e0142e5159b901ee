"""Scores a float network on held-out scenes."""

from collections.abc import Callable

import keras
import numpy as np
import tensorflow as tf

from earmark.support.arrays import Floats
from earmark_export.data.examples import Examples
from earmark_export.data.targets import (
    delay_targets,
    encode_events,
    frame_classes,
    weighted_one_hot,
)
from earmark_export.networks.spec import NetworkSpec


def scene_targets(examples: Examples, spec: NetworkSpec) -> Floats:
    """(scenes, steps, lags, classes, 3) for YOHO, and (scenes, frames, classes + 1) for a TCN."""
    steps = -(-examples.features.shape[1] // spec.step_frames)
    step_s = spec.step_samples / spec.front_end.sample_rate_hz
    if spec.is_tcn:
        columns = [frame_classes(events, spec.classes, steps, step_s) for events in examples.events]
        return weighted_one_hot(np.stack(columns), len(spec.classes) + 1)
    encoded = (encode_events(events, spec.classes, steps, step_s) for events in examples.events)
    return np.stack([delay_targets(targets, spec.lags_steps) for targets in encoded])


def predictor(network: keras.Model, spec: NetworkSpec) -> Callable[[np.ndarray], Floats]:
    """A function from (scenes, frames, bands) to scores shaped like `scene_targets`."""
    squash = tf.nn.softmax if spec.is_tcn else tf.sigmoid
    forward = tf.function(lambda x: squash(network(x[..., None])), reduce_retracing=True)
    step_shape = (-1,) if spec.is_tcn else (len(spec.lags_steps), len(spec.classes), 3)

    def predict(features: np.ndarray) -> Floats:
        batches = (features[start : start + 4] for start in range(0, len(features), 4))
        scores = np.concatenate([forward(batch.astype(np.float32)) for batch in batches])
        return scores.reshape(*scores.shape[:2], *step_shape)

    return predict


def class_scores(
    spec: NetworkSpec, targets: Floats, scores: Floats
) -> tuple[str, dict[str, float]]:
    """The name of the measure that training watches, and its value for each class."""
    if not spec.is_tcn:
        precisions = average_precisions(targets, scores)
        return "average precision", dict(zip(spec.classes, precisions, strict=True))
    expected, found = targets.argmax(-1), scores.argmax(-1)
    recalls = {c: float((found[expected == c] == c).mean()) for c in np.unique(expected).tolist()}
    labels = (*spec.classes, "none")
    return "balanced accuracy", {labels[column]: recall for column, recall in recalls.items()}


def average_precisions(targets: Floats, scores: Floats) -> list[float]:
    """For each class, of presence at the last lag. It needs no threshold, unlike F1."""
    precisions = []
    for column in range(targets.shape[3]):
        ranking = np.argsort(-scores[:, :, -1, column, 0], axis=None, kind="stable")
        ranks = 1 + np.flatnonzero(targets[:, :, -1, column, 0].ravel()[ranking])
        hits = 1 + np.arange(len(ranks))
        precisions.append(float((hits / ranks).sum() / max(1, len(ranks))))
    return precisions
