"""How fast the link to the broker is, from how long clips and their parts take to be answered."""

import statistics
from collections import deque

from earmark.messages.clips import MIN_PART_BYTES

# A shaped link lets a first burst through at full speed, so less than this proves nothing.
_BURST_BYTES = 16_000
_FRESH_S = 5.0  # after so long without an answer, the link is measured afresh
# A part is sized to take the first time, and at most doubles from one to the next. A clip goes
# whole if it would take no longer than the second. Either way an event waits under a second.
_PART_S, _WHOLE_S = 0.4, 0.8


class LinkSpeed:
    """Each time includes a round trip, so the link is at least as fast as this says."""

    def __init__(self) -> None:
        self._rates: deque[float] = deque(maxlen=3)  # bytes a second
        self._measured_bytes = self._last_bytes = 0
        self._measured_at_s = 0.0

    def note(self, size_bytes: int, sent_at_s: float, answered_at_s: float) -> None:
        self._rates.append(size_bytes / max(answered_at_s - sent_at_s, 1e-6))
        self._measured_bytes += size_bytes
        self._last_bytes, self._measured_at_s = size_bytes, answered_at_s

    def forget(self) -> None:
        self._rates.clear()
        self._measured_bytes = 0

    def forget_if_stale(self, now_s: float) -> None:
        if now_s - self._measured_at_s > _FRESH_S:
            self.forget()

    def is_known_for(self, clip_bytes: int) -> bool:
        """A short clip is judged by all but its last part."""
        enough_bytes = min(_BURST_BYTES, clip_bytes - MIN_PART_BYTES)
        return bool(self._rates) and self._measured_bytes >= enough_bytes

    def carries(self, clip_bytes: int) -> bool:
        """Whether an event behind a message of this size would wait under a second."""
        if clip_bytes <= MIN_PART_BYTES:
            return True
        return self.is_known_for(clip_bytes) and clip_bytes <= self._rates[-1] * _WHOLE_S

    @property
    def usual_bits_per_s(self) -> float:
        return 8 * statistics.median(self._rates)

    @property
    def is_rising(self) -> bool:
        """Whether a larger part would show more, as on a fast link with a long round trip."""
        return self.part_bytes > 1.1 * max(self._last_bytes, MIN_PART_BYTES)

    @property
    def part_bytes(self) -> int:
        if self._measured_bytes < _BURST_BYTES:
            return MIN_PART_BYTES
        return max(MIN_PART_BYTES, min(2 * self._last_bytes, int(self._rates[-1] * _PART_S)))
