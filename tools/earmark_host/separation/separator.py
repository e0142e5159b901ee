"""From audio at any rate and level to three stems that add up to it."""

from collections.abc import Iterable, Iterator
from functools import partial

import numpy as np
import soxr
import tensorflow as tf
from msgspec.structs import replace

from earmark.errors import ModelError
from earmark.support.arrays import Floats
from earmark_host.separation.activity_detector import ActivityDetector
from earmark_host.separation.banded import network_of
from earmark_host.separation.chunking import in_chunks
from earmark_host.separation.loudness import WORKING_LUFS, gain_to
from earmark_host.separation.spec import STEMS, MrxSpec
from earmark_host.separation.weights import State, Weights

CHUNK_S, OVERLAP_S = 20, 1
_GPU_ROWS, _CPU_ROWS = 8, 2
_SHARE_FRAME_S = 0.016


class Separator:
    """Splits a mixture into music, speech and effects."""

    def __init__(self, weights: Weights, on_gpu: bool = False, dtype: str = "float32") -> None:
        self.spec = spec = weights.card.spec
        self._rows = _GPU_ROWS if on_gpu else _CPU_ROWS
        self._batch = _GPU_ROWS if on_gpu else 1
        self._mrx = _compiled(spec, weights.mrx, on_gpu, dtype)
        self._mrx_c = weights.mrx_c and _compiled(
            replace(spec, conditioned=True), weights.mrx_c, on_gpu, dtype
        )
        self.detector = ActivityDetector.of(weights, on_gpu) if weights.activity else None

    def stream(self, blocks: Iterable[Floats], rate_hz: int) -> Iterator[Floats]:
        """From (frames, channels) blocks to (stems, frames, channels) ones."""
        separate = partial(self._separate, rate_hz=rate_hz)
        return in_chunks(blocks, separate, CHUNK_S * rate_hz, OVERLAP_S * rate_hz, self._batch)

    def whole(self, samples: Floats, rate_hz: int) -> Floats:
        """Mono samples to (stems, samples)."""
        return np.concatenate(list(self.stream([samples[:, None]], rate_hz)), axis=1)[..., 0]

    def _separate(self, rows: Floats, rate_hz: int) -> Floats:
        own_hz, length = self.spec.sample_rate_hz, rows.shape[1]
        heard = [_resampled(row, rate_hz, own_hz) for row in rows]
        gains = np.array([gain_to(WORKING_LUFS, row, own_hz) for row in heard], np.float32)
        padding = max(self.spec.windows_samples)
        levelled = np.pad(np.stack(heard) * gains[:, None], ((0, 0), (0, padding)))
        parts = np.split(levelled, range(self._rows, len(rows), self._rows))
        estimates = np.concatenate([self.estimate(part) for part in parts]) / gains[:, None, None]
        if not np.isfinite(estimates).all():
            raise ModelError("The separator's weights give no numbers", "Copy or train them again.")
        stems = []
        for row, own in zip(rows, estimates, strict=True):
            own = np.stack([_resampled(stem, own_hz, rate_hz)[:length] for stem in own])
            stems.append(
                _adding_up(own if self.spec.adds_up else _relevelled(own, row), row, rate_hz)
            )
        return np.stack(stems)

    def estimate(self, mixtures: Floats) -> Floats:
        """(rows, samples), at the network's own rate and level, to (rows, stems, samples)."""
        stems: Floats = self._mrx(mixtures).numpy()
        if self._mrx_c:
            stems = self._mrx_c(
                mixtures, np.stack([self.condition(each) for each in stems])
            ).numpy()
        return stems

    def condition(self, stems: Floats) -> Floats:
        """What MRX-C is told, as (frames, stems): the nearest activity to each of its frames."""
        assert self.detector
        rate_hz, hop = self.spec.sample_rate_hz, self.spec.hop_samples
        activity = self.detector.probabilities(stems, rate_hz)[:, : len(STEMS)]
        times_s = np.arange(1 + stems.shape[1] // hop) * hop / rate_hz
        steps = (times_s / self.detector.step_s).astype(int)
        nearest: Floats = activity.take(steps, axis=0, mode="clip")
        return nearest


def _compiled(
    spec: MrxSpec, state: State, on_gpu: bool, dtype: str
) -> tf.types.experimental.PolymorphicFunction:
    network = network_of(spec, on_gpu, dtype)
    network.load(state)
    signature = [tf.TensorSpec((None, None)), tf.TensorSpec((None, None, len(STEMS)))]
    return tf.function(lambda *x: network(*x), signature[: 1 + spec.conditioned], autograph=False)


def _resampled(samples: Floats, from_hz: int, to_hz: int) -> Floats:
    return samples if from_hz == to_hz else soxr.resample(samples, from_hz, to_hz)


def _relevelled(stems: Floats, mixture: Floats) -> Floats:
    """SI-SDR training leaves each stem's level free, so the levels that best fit are found."""
    exact = stems.astype(np.float64)
    gram, fits = exact @ exact.T, exact @ mixture
    common = fits.sum() / (gram.sum() + 1e-30)
    # A stem that is nearly silent says little of its level, so it keeps near the others'.
    ridge = 1e-3 * np.trace(gram) + 1e-30
    gains = np.linalg.solve(gram + ridge * np.eye(len(gram)), fits + ridge * common)
    return np.asarray(stems * gains.clip(0)[:, None], dtype=np.float32)


def _adding_up(stems: Floats, mixture: Floats, rate_hz: int) -> Floats:
    """What is left, mostly all above the network's band, goes to the stems with the most treble."""
    frame = round(_SHARE_FRAME_S * rate_hz)
    starts = np.arange(0, len(mixture), frame)
    treble = np.add.reduceat(np.diff(stems, prepend=stems[:, :1]) ** 2, starts, axis=1) + 1e-20
    shares = [
        np.interp(np.arange(len(mixture)), starts + frame / 2, x) for x in treble / treble.sum(0)
    ]
    return np.asarray(stems + np.array(shares, np.float32) * (mixture - stems.sum(axis=0)))
