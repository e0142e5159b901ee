"""How loud an input is, and whether it is dead."""

import math

import numpy as np

from earmark.support.arrays import Floats

# Far below any converter's own noise.
_DEAD_POWER = 1e-14


class LevelMeter:
    """RMS over whole windows, without the DC offset. A square wave at full scale is 0 dBFS."""

    def __init__(self, rate_hz: int, window_s: float = 0.25) -> None:
        self._rate_hz = rate_hz
        self._window_samples = round(window_s * rate_hz)
        self._pieces: list[Floats] = []
        self._count = 0
        self.level_dbfs: float | None = None  # None while the input does not move
        self.peak = 0.0
        self.silence_s = 0.0

    def push(self, samples: Floats) -> None:
        self._pieces.append(samples)
        self._count += len(samples)
        if self._count < self._window_samples:
            return
        window = np.concatenate(self._pieces)
        self.peak = float(np.abs(window).max())
        window -= window[0]  # so that a constant leaves exact zeros
        power = float(window.var())
        if power > _DEAD_POWER:
            self.level_dbfs, self.silence_s = round(10 * math.log10(power), 1), 0.0
        else:
            self.level_dbfs = None
            self.silence_s += self._count / self._rate_hz
        self._pieces, self._count = [], 0
