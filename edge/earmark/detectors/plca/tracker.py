"""Follows a stream of ERB frames: the noise floor, PLCA, and the Kalman filter or smoother."""

from collections import deque
from functools import partial

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from earmark.detectors.plca.em import class_shares
from earmark.detectors.plca.lds import Kalman
from earmark.detectors.plca.model import PlcaModel
from earmark.support.arrays import Floats

LIVE_FRAMES = 28  # fewer would be sooner, but small matrix products cost far more a frame
# The smoother sees this far beyond a block, which is as good as the whole file, in flat memory.
SMOOTHED_FRAMES, LOOK_AHEAD_FRAMES = 336, 48

_FLOOR_FRAMES, _FLOOR_STRIDE = 1_280, 4  # some 30 s
_FLOOR_QUANTILE = 0.25
_FLOOR_BANDS = 15
_SILENCE = 1e-6


class NoiseFloor:
    def __init__(self) -> None:
        self._recent: deque[Floats] = deque(maxlen=_FLOOR_FRAMES // _FLOOR_STRIDE)

    def after(self, frames: Floats) -> Floats:
        """Each band's floor, once these frames are heard too."""
        self._recent.extend(frames[::_FLOOR_STRIDE])
        rank = int(_FLOOR_QUANTILE * len(self._recent))
        quiet = np.partition(self._recent, rank, axis=0)[rank]
        # Without its peaks, or a steady alarm would become part of the floor.
        around = sliding_window_view(np.pad(quiet, _FLOOR_BANDS // 2, "edge"), _FLOOR_BANDS)
        return np.asarray(np.median(around, axis=1) + _SILENCE, dtype=np.float32)


class Tracker:
    """Turns frames into each class's activation, by PLCA and then the Kalman filter."""

    def __init__(self, model: PlcaModel, kalman: Kalman, smooth: bool) -> None:
        self._model, self._kalman, self._smooth = model, kalman, smooth
        self._block_frames = SMOOTHED_FRAMES if smooth else LIVE_FRAMES
        self._window_frames = self._block_frames + smooth * LOOK_AHEAD_FRAMES
        self._floor, self._state = NoiseFloor(), kalman.at_rest
        self._waiting = np.zeros((0, model.dictionary.shape[-1]), np.float32)
        self._nothing = np.zeros((0, len(model.dictionary)))

    def push(self, frames: Floats) -> np.ndarray:
        """The posterior activations of the frames that are now settled, as (frames, classes)."""
        self._waiting = np.concatenate([self._waiting, frames])
        settled = [self._nothing]
        while len(self._waiting) >= self._window_frames:
            settled.append(self._settle(self._block_frames))
        return np.concatenate(settled)

    def finish(self) -> np.ndarray:
        return self._settle(len(self._waiting)) if len(self._waiting) else self._nothing

    def _settle(self, count: int) -> np.ndarray:
        model, window = self._model, self._waiting[: self._window_frames]
        floor = self._floor.after(window[:count])
        prior = partial(self._kalman.prior, smooth=self._smooth, state=self._state)
        shares = class_shares(window, floor, model.dictionary, model.inference, prior)
        activations = self._kalman.posterior(shares, self._smooth, self._state)
        self._state = self._kalman.filter(shares[:count], self._state)[-1]
        self._waiting = self._waiting[count:]
        settled: np.ndarray = activations[:count] * (1 if self._smooth else model.filter_gains)
        return settled
