"""What the pipeline asks of a detector."""

from typing import Protocol

from earmark.arrays import Floats
from earmark.events import EventUpdate


class Detector(Protocol):
    name: str
    labels: tuple[str, ...]
    sample_rate_hz: int
    accelerator: str  # the one really in use
    max_delay_s: float  # how far the final word on a moment can trail the audio

    def push(self, samples: Floats) -> list[EventUpdate]:
        """Take any number of mono samples, full scale 1. How they are cut up changes nothing."""

    def finish(self) -> list[EventUpdate]:
        """End every open event. The next sample pushed is sample 0 of a new stream."""

    def scores(self) -> dict[str, float]:
        """Each label's latest score, from 0 to 1."""
