"""Delays between retries."""

import random


class Backoff:
    """Doubles up to a ceiling. The jitter keeps a fleet from retrying all at once."""

    def __init__(self, first_s: float, longest_s: float) -> None:
        self._first_s = self._ceiling_s = first_s
        self._longest_s = longest_s

    def next_s(self) -> float:
        delay_s = random.uniform(0.5, 1) * self._ceiling_s
        self._ceiling_s = min(2 * self._ceiling_s, self._longest_s)
        return delay_s

    def reset(self) -> None:
        self._ceiling_s = self._first_s
