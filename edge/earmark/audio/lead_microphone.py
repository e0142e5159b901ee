"""Chooses the microphone of an array that the models hear, and notices faults among them all.

The average of spaced microphones cancels some of a siren's harmonics, and finds fewer sounds.
"""

import numpy as np

from earmark.errors import AudioError
from earmark.support.arrays import Floats

DEAD_SHARE = 0.01  # of the other microphones' power
_WINDOW_S, _POINTS = 0.25, 250  # powers are measured on so many frames of each window
_PATIENCE_S = 3.0  # before a fault is reported, since a gust can be on one microphone alone


class LeadMicrophone:
    """The first microphone leads until it is dead. The lengths of the blocks change nothing."""

    def __init__(self, channels: list[int], rate_hz: int, patience_s: float = _PATIENCE_S) -> None:
        self._fault_windows = round(patience_s / _WINDOW_S)
        self._channels, self._stride = channels, round(_WINDOW_S * rate_hz / _POINTS)
        self._points = np.zeros((_POINTS, len(channels)), np.float32)
        self._filled = self._lead = self._identical_windows = 0
        self._dead_windows = np.zeros(len(channels), int)

    @property
    def fault(self) -> AudioError | None:
        if self._identical_windows >= self._fault_windows:
            cause = "Every microphone sends the same audio, so there is no bearing"
            return AudioError(cause, "Record from the card itself, with no mixing.")
        if self._dead_windows.max() >= self._fault_windows:
            number = self._channels[self._dead_windows.argmax()] + 1
            cause = f"The microphone on channel {number} is dead, so there is no bearing"
            return AudioError(cause, "Check it, or give it [] in input.microphones_m.")
        return None

    def push(self, frames: Floats) -> Floats:
        """Take the microphones' frames, and return the leading one's."""
        parts, size = [], _POINTS * self._stride
        while len(frames):
            part, frames = frames[: size - self._filled], frames[size - self._filled :]
            parts.append(part[:, self._lead, None])
            points = part[-self._filled % self._stride :: self._stride]
            self._points[-(-self._filled // self._stride) :][: len(points)] = points
            self._filled = (self._filled + len(part)) % size
            if not self._filled:
                self._judge()
        return np.concatenate(parts)

    def _judge(self) -> None:
        powers = self._points.var(axis=0)
        is_dead = powers < DEAD_SHARE * np.sort(powers)[len(powers) // 2]
        is_dead |= (powers == 0) & powers.any()
        self._dead_windows = (self._dead_windows + 1) * is_dead
        are_identical = bool(powers.any() and (self._points == self._points[:, :1]).all())
        self._identical_windows = (self._identical_windows + 1) * are_identical
        if is_dead[self._lead]:
            self._lead = int(is_dead.argmin())
