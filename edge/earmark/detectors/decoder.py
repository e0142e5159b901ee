"""The second half of a neural detector."""

from typing import Protocol

import numpy as np

from earmark.events import EventUpdate
from earmark.support.arrays import Int8s


class Decoder(Protocol):
    """Turns one stream's raw outputs into event updates."""

    def push(self, scores: Int8s) -> list[EventUpdate]: ...

    def finish(self, end_sample: int, scores: Int8s) -> list[EventUpdate]: ...

    def latest_scores(self) -> np.ndarray:
        """From 0 to 1, by output column. For display only."""
