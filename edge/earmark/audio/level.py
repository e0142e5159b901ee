"""How loud an input is, and whether it is dead."""

import math

import numpy as np

from earmark.support.arrays import Floats

# Far below any converter's own noise.
_DEAD_POWER = 1e-14
_PROBES = 3  # pairs of samples that may show a window to be alive


class LevelMeter:
    """RMS over whole windows, without the DC offset. A square wave at full scale is 0 dBFS.

    It takes mono samples, or frames, of which the loudest channel counts. It keeps the latest
    window, and measures it only for whoever asks, who may be on another thread.
    """

    def __init__(self, rate_hz: int, window_s: float = 0.25) -> None:
        self._rate_hz = rate_hz
        self._window_samples = round(window_s * rate_hz)
        self._pieces: list[Floats] = []
        self._count = 0
        self._window: list[Floats] = []
        self.silence_s = 0.0

    @property
    def level_dbfs(self) -> float | None:
        """It is None while the input does not move."""
        power = _power_of(self._window)
        return round(10 * math.log10(power), 1) if power > _DEAD_POWER else None

    @property
    def peak(self) -> float:
        return max((float(np.abs(each).max(initial=0)) for each in self._window), default=0.0)

    def push(self, samples: Floats) -> None:
        frames = samples if samples.ndim > 1 else samples[:, None]
        if self._pieces and frames.shape[1] != self._pieces[0].shape[1]:
            self._pieces, self._count = [], 0
        self._pieces.append(frames)
        self._count += len(frames)
        if self._count < self._window_samples:
            return
        self._window = self._pieces
        is_alive = self._is_surely_alive(frames) or _power_of(self._window) > _DEAD_POWER
        self.silence_s = 0.0 if is_alive else self.silence_s + self._count / self._rate_hz
        self._pieces, self._count = [], 0

    def _is_surely_alive(self, frames: Floats) -> bool:
        """Two samples that lie d apart give a window of n a power of at least d² / 2n."""
        least = 2 * self._count * _DEAD_POWER
        places = range(min(_PROBES, len(frames)))
        return any((frames.item(x, 0) - frames.item(~x, 0)) ** 2 > least for x in places)


def _power_of(pieces: list[Floats]) -> float:
    power = 0.0
    for channel in range(pieces[0].shape[1] if pieces else 0):
        samples = np.concatenate([each[:, channel] for each in pieces])
        samples -= samples[0]  # so that a constant leaves exact zeros
        mean = float(samples.sum()) / len(samples)
        power = max(power, float(samples @ samples) / len(samples) - mean * mean)
    return power
