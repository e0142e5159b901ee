"""An input's sound level over time, for the page's chart and for calibrating."""

from typing import NamedTuple


class LevelSpan(NamedTuple):
    """The level during up to a minute of listening."""

    start_uptime_s: float
    heard_s: float
    level_dbfs: float
    leq_dba: float | None  # from a calibrated input
    max_dba: float | None


class InputLevels:
    """The input's thread feeds it, and any thread may read it."""

    def keep_spans(self) -> None:
        """From now on, the levels are gathered for `take_spans`."""

    def take_spans(self, with_unfinished: bool = False) -> list[LevelSpan]:
        """Return the finished minutes that nobody has taken yet, the oldest first."""
        return []

    def weighted_level(self) -> float | None:
        """Return the A-weighted Leq of the last 5 s, in dB relative to a full-scale sine.

        Asking keeps the weighting on for some seconds, so the first answer may be None.
        """
        return None
