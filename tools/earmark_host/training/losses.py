"""Separation losses in decibels, over (batch, stems, samples)."""

from collections.abc import Callable

import tensorflow as tf

# A chunk often lacks a stem, so an error this far below the mixture counts as none.
_FLOOR_SHARE = 0.05
_TREBLE_SHARE = 0.2
_LEVEL_FRAME_SAMPLES, _LEVEL_FLOOR_SHARE, _LEVEL_WEIGHT_PER_DB = 2_048, 0.001, 0.02


def _power(x: tf.Tensor) -> tf.Tensor:
    return tf.reduce_mean(tf.square(x), axis=-1)


def _mixture_power(stems: tf.Tensor) -> tf.Tensor:
    return _power(tf.reduce_sum(stems, axis=1, keepdims=True))


def _ratio_db(power: tf.Tensor, reference: tf.Tensor, floor: tf.Tensor) -> tf.Tensor:
    return 10 * tf.math.log((power + floor) / (reference + floor)) / tf.math.log(10.0)


def _decibels(error_power: tf.Tensor, stems: tf.Tensor) -> tf.Tensor:
    floor = _FLOOR_SHARE * _mixture_power(stems) + 1e-6
    return tf.reduce_mean(_ratio_db(error_power, _power(stems), floor))


def snr_loss(stems: tf.Tensor, estimates: tf.Tensor) -> tf.Tensor:
    return _decibels(_power(estimates - stems), stems)


def si_sdr_loss(stems: tf.Tensor, estimates: tf.Tensor) -> tf.Tensor:
    """SI-SDR is the cotangent of the angle between the two, so the estimate's level is free."""
    target_power, estimate_power = _power(stems), _power(estimates) + 1e-12
    along = tf.square(tf.reduce_mean(stems * estimates, axis=-1)) / estimate_power
    across = tf.nn.relu(target_power - along)
    return _decibels(across * target_power / (along + _FLOOR_SHARE * target_power + 1e-12), stems)


def snr_and_level_loss(stems: tf.Tensor, estimates: tf.Tensor) -> tf.Tensor:
    """SNR hardly minds a quiet leak into a silent stem, which hides when that stem plays."""
    frames = max(1, stems.shape[-1] // _LEVEL_FRAME_SAMPLES)
    kept = stems.shape[-1] // frames * frames
    found, true = (
        _power(tf.reshape(x[..., :kept], (-1, stems.shape[1], frames, kept // frames)))
        for x in (estimates, stems)
    )
    floor = _LEVEL_FLOOR_SHARE * _mixture_power(stems)[..., None] + 1e-8
    errors_db = _ratio_db(found, true, floor)
    return snr_loss(stems, estimates) + _LEVEL_WEIGHT_PER_DB * tf.reduce_mean(tf.square(errors_db))


def with_treble(
    loss: Callable[[tf.Tensor, tf.Tensor], tf.Tensor], stems: tf.Tensor, estimates: tf.Tensor
) -> tf.Tensor:
    """Consonants have little power, so part of the loss is on the slopes of the samples."""
    slopes = (x[..., 1:] - x[..., :-1] for x in (stems, estimates))
    return (1 - _TREBLE_SHARE) * loss(stems, estimates) + _TREBLE_SHARE * loss(*slopes)


LOSSES = {"snr": snr_loss, "snr-level": snr_and_level_loss, "si-sdr": si_sdr_loss}
