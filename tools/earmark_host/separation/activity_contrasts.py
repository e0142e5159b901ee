"""How each band's level before a step differs from its level after it.

An edge under other sounds is a small, lasting change in a few bands. A network that first merges
the bands misses more of them.
"""

from collections.abc import Callable

import tensorflow as tf

STEP_FRAMES = 8
POOLED_BANDS = 2
_POOLED_FRAMES = 2
_SPANS_STEPS = (3, 9, 25)  # 0.4, 1.2 and 3.2 s
CONTRASTS = 1 + 4 * len(_SPANS_STEPS)  # for each view


def contrasts(views: tf.Tensor) -> tf.Tensor:
    """(batch, frames, bands, views) to (batch, steps, fewer bands, `CONTRASTS` times the views).

    First comes the step's mean level. Then, for each span, how far the mean, the peak and the
    floor rise, and how far the step stands above its surroundings.
    """
    size = (_POOLED_FRAMES, POOLED_BANDS)
    pooled = tf.nn.avg_pool2d(views, size, size, "VALID")
    batch, (bands, channels) = tf.shape(views)[0], pooled.shape[2:]
    by_step = tf.reshape(pooled, (batch, -1, STEP_FRAMES // _POOLED_FRAMES, bands * channels))
    mean, peak, floor = (f(by_step, 2) for f in (tf.reduce_mean, tf.reduce_max, tf.reduce_min))
    parts = [mean]
    for span in _SPANS_STEPS:
        before, after = _sides(tf.nn.avg_pool1d, mean, span)
        peak_before, peak_after = _sides(tf.nn.max_pool1d, peak, span)
        floor_before, floor_after = (-x for x in _sides(tf.nn.max_pool1d, -floor, span))
        parts += [
            after - before,
            peak_after - peak_before,
            floor_after - floor_before,
            mean - (before + after) / 2,
        ]
    return tf.concat([tf.reshape(part, (batch, -1, bands, channels)) for part in parts], -1)


def _sides(pool: Callable[..., tf.Tensor], levels: tf.Tensor, span: int) -> list[tf.Tensor]:
    """Pooled over the `span` steps before each step, and over as many from it on."""
    centred, count = pool(levels, span, 1, "SAME"), tf.shape(levels)[1]
    centres = (tf.range(count) + shift for shift in (-(span // 2) - 1, span // 2))
    return [tf.gather(centred, tf.clip_by_value(at, 0, count - 1), axis=1) for at in centres]
