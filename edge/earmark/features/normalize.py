"""Min-max normalisation that a live stream can do."""

from collections import deque
from collections.abc import Callable

import numpy as np

from earmark.features.log_mel import FrontEnd
from earmark.support.arrays import Floats

# In natural logs of power: 80 dB and 30 dB. The second keeps silence from being blown up.
_WIDEST_RANGE, _NARROWEST_RANGE = 18.4, 6.9


class RunningMinMax:
    """Scales each block to 0..1 by the extremes of the window that it ends.

    The CNN-TCN paper scales each whole window anew. Here a frame is scaled once, so the
    convolutions never have to see it twice.
    """

    def __init__(self, window_blocks: int) -> None:
        self._extremes: deque[tuple[float, float]] = deque(maxlen=window_blocks)

    def __call__(self, block: Floats) -> Floats:
        self._extremes.append((float(block.min()), float(block.max())))
        high = max(high for _, high in self._extremes)
        low = max(min(low for low, _ in self._extremes), high - _WIDEST_RANGE)
        scaled: Floats = (block - np.float32(low)) / np.float32(max(high - low, _NARROWEST_RANGE))
        return scaled.clip(0, 1)


def normalizer(front_end: FrontEnd, block_frames: int) -> Callable[[Floats], Floats]:
    if not front_end.min_max_frames:
        return lambda block: block
    return RunningMinMax(-(-front_end.min_max_frames // block_frames))
