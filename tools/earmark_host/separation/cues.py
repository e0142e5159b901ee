"""A short cut from each bin to its own mask, which is not in the paper.

A narrow MRX cannot pass single harmonics through its middle. With these cues it need only say, band
by band, whether a stem is the part that stands out.
"""

import numpy as np
import tensorflow as tf

GATES = 3 * 16  # cues times bands
_SMOOTHING_BANDS = 32
_REACH_FRAMES = 16
_FLOOR_POWER = 1e-6  # at the working loudness


def _triangles(places: np.ndarray, count: int) -> np.ndarray:
    """(count, bins), which interpolates between evenly spread knots. `places` run from 0 to 1."""
    distances = np.abs(places * (count - 1) - np.arange(count)[:, None])
    return np.asarray(np.maximum(0, 1 - distances), dtype=np.float32)


def _moving_sum(x: tf.Tensor) -> tf.Tensor:
    sums = tf.cumsum(tf.pad(x, ((0, 0), (_REACH_FRAMES + 1, _REACH_FRAMES), (0, 0))), axis=1)
    return sums[:, 2 * _REACH_FRAMES + 1 :] - sums[:, : -2 * _REACH_FRAMES - 1]


def local_cues(power: tf.Tensor) -> list[tf.Tensor]:
    """Each bin's level, and its lead over its neighbours in frequency and in time."""
    bins = power.shape[-1]
    level = tf.math.log(power + _FLOOR_POWER) / 4 + 2
    steady = _moving_sum(level) / _moving_sum(tf.ones_like(level[:1, :, :1]))
    level, steady = (tf.reshape(x, (-1, bins)) for x in (level, steady))
    knots = _triangles(np.linspace(0, 1, bins), _SMOOTHING_BANDS)
    smooth = level @ (knots / knots.sum(axis=1, keepdims=True)).T @ knots
    return [level, level - smooth, level - steady]


def gated(cues: list[tf.Tensor], gates: tf.Tensor) -> tf.Tensor:
    spread = _triangles(np.linspace(0, 1, cues[0].shape[-1]) ** 0.5, GATES // len(cues))
    parts = tf.split(gates, len(cues), axis=1)
    return tf.add_n([cue * (gate @ spread) for cue, gate in zip(cues, parts, strict=True)])
