"""What is known of a recording without listening to it."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from earmark.audio.convert import only_channel
from earmark.recordings.decoded_copies import Copies
from earmark.recordings.seekable import Seekable
from earmark.recordings.seeking import measure
from earmark.recordings.start_time import NO_HINTS, StartHints, start_time


@dataclass(frozen=True)
class Recording:
    path: Path
    start: str | None  # ISO 8601
    frames: int
    rate_hz: int
    open: Callable[[], Seekable]
    may_need_index: bool

    @property
    def length_s(self) -> float:
        return self.frames / self.rate_hz

    def check_channel(self, channel: int | None) -> None:
        """Raises a `SettingError` if the recording has no such channel."""
        if channel and channel > 1:
            only_channel(np.zeros((0, self.open().channels), np.float32), str(self.path), channel)


def describe(path: Path, copies: Copies, hints: StartHints = NO_HINTS) -> Recording:
    measured = measure(path) or copies.measure(path)
    start = start_time(path, hints)
    return Recording(path, start.isoformat() if start else None, *measured)
