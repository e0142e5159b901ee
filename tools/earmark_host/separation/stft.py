"""PyTorch's centred, normalised STFT, and the inverse of a masked one."""

from collections.abc import Callable

import numpy as np
import tensorflow as tf


def _hann(size: int) -> np.ndarray:
    return np.hanning(size + 1)[:-1].astype(np.float32)


def _transform(padded: tf.Tensor, window: np.ndarray, hop: int) -> tf.Tensor:
    return tf.signal.rfft(tf.signal.frame(padded, len(window), hop) * window)


def stft(samples: tf.Tensor, size: int, hop: int) -> tf.Tensor:
    """(batch, samples) to (batch, frames, bins). There must be over half a window of samples."""
    padded = tf.pad(samples, ((0, 0), (size // 2, size // 2)), "REFLECT")
    return _transform(padded, _hann(size) / np.float32(size**0.5), hop)


def _overlap_add(frames: tf.Tensor, hop: int) -> tf.Tensor:
    parts = tf.split(frames, frames.shape[-1] // hop, axis=-1)
    shifted = [tf.pad(x, ((0, 0), (i, len(parts) - 1 - i), (0, 0))) for i, x in enumerate(parts)]
    return tf.reshape(tf.add_n(shifted), (tf.shape(frames)[0], -1))


def masked_inverse(mask: tf.Tensor, spectrum: tf.Tensor, hop: int, length: tf.Tensor) -> tf.Tensor:
    """The samples of `mask * spectrum`. Only the mask has a gradient."""
    bins = spectrum.shape[-1]
    size = 2 * (bins - 1)
    hann, kept = _hann(size), slice(size // 2, size // 2 + length)
    window = hann * np.float32(size**0.5)
    squares = tf.broadcast_to(hann**2, (1, tf.shape(spectrum)[1], size))
    envelope = _overlap_add(squares, hop)
    scale = 1 / envelope[:, kept]
    real, imaginary = tf.math.real(spectrum), tf.math.imag(spectrum)

    # The adjoint is one forward transform, which is far quicker than the automatic gradient.
    @tf.custom_gradient  # type: ignore[untyped-decorator]
    def invert(mask: tf.Tensor) -> tuple[tf.Tensor, Callable[[tf.Tensor], tf.Tensor]]:
        frames = tf.signal.irfft(tf.complex(mask * real, mask * imaginary)) * window

        def gradient(upstream: tf.Tensor) -> tf.Tensor:
            after = tf.shape(envelope)[1] - size // 2 - length
            back = _transform(tf.pad(upstream * scale, ((0, 0), (size // 2, after))), window, hop)
            mirrored = np.r_[1, np.full(bins - 2, 2), 1].astype(np.float32) / size
            return (tf.math.real(back) * real + tf.math.imag(back) * imaginary) * mirrored

        return _overlap_add(frames, hop)[:, kept] * scale, gradient

    return invert(mask)
