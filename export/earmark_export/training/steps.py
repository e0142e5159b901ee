"""A training loop counted in steps, which can be killed and resumed."""

import logging
import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path

import keras
import numpy as np
import tensorflow as tf
from tqdm import tqdm

from earmark.errors import ModelError
from earmark.support.archive import read_archive, write_archive
from earmark.support.arrays import Floats
from earmark_export.training.muon import Muon
from earmark_export.training.settings import Schedule

_log = logging.getLogger(__name__)

Batches = Callable[[int], Iterator[Sequence[np.ndarray]]]  # from the step to go on at
_SAVE_PERIOD_S = 300
_START_AFRESH = "Run without --resume to start afresh."


def first_saved_shape(state_path: Path) -> tuple[int, ...]:
    """Of the first variable, which can tell the network that a saved run belongs to."""
    with read_archive(state_path, _START_AFRESH) as (_, arrays):
        return arrays["variable/0"].shape


def fit_steps(
    variables: Sequence[keras.Variable],
    loss_of: Callable[..., tf.Tensor],
    batches: Batches,
    schedule: Schedule,
    state_path: Path,
    validate: Callable[[], dict[str, float]],
    rate_scales: Mapping[str, Floats] | None = None,
) -> dict[str, float]:
    """Lower `loss_of(*batch)`. Returns the held-out scores, which each save also logs.

    `rate_scales` are for pretrained variables, by path. These do not decay.
    """
    trainable = [variable for variable in variables if variable.trainable]
    scales, decay = rate_scales or {}, schedule.weight_decay or None
    optimizer = Muon(scales, beta_2=0.99, weight_decay=decay, global_clipnorm=5.0)
    optimizer.exclude_from_weight_decay(
        [v for v in trainable if len(v.shape) < 2 or v.path in scales]
    )
    optimizer.build(trainable)
    state = {f"variable/{i}": v for i, v in enumerate([*variables, *optimizer.variables])}
    if schedule.resume and state_path.exists():
        with read_archive(state_path, _START_AFRESH) as (_, arrays):
            for name, variable in state.items():
                variable.assign(arrays[name])
        _log.info("Resuming after step %d", int(optimizer.iterations))

    @tf.function(autograph=False)  # type: ignore[untyped-decorator]
    def learn(*batch: tf.Tensor) -> tf.Tensor:
        with tf.GradientTape() as tape:
            loss = loss_of(*batch)
        optimizer.apply(tape.gradient(loss, trainable))
        return loss

    first, losses, saved_s = int(optimizer.iterations), [], time.monotonic()
    scores: dict[str, float] = {}
    steps = tqdm(range(first, schedule.steps), "Steps", leave=False, disable=None)
    for step, batch in zip(steps, batches(first), strict=False):
        optimizer.learning_rate = schedule.rate_at(step)
        losses.append(float(learn(*batch)))
        if not math.isfinite(losses[-1]):
            raise ModelError("Training diverged", "Lower --learning-rate.")
        if time.monotonic() - saved_s > _SAVE_PERIOD_S or step + 1 == schedule.steps:
            write_archive(state_path, {}, {name: v.numpy() for name, v in state.items()})
            scores = validate()
            shown = ", ".join(f"{name} {value:.3f}" for name, value in scores.items())
            _log.info("Step %d: loss %.3f, held-out %s", step + 1, np.mean(losses), shown)
            losses, saved_s = [], time.monotonic()
    return {name: round(value, 4) for name, value in (scores or validate()).items()}
