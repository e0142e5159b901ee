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
