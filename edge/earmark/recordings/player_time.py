"""Times as Audacity and Raven show them. Those play a file as it is stored, slowed or skipping."""

from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from earmark.errors import AudioError
from earmark.events import Event
from earmark.recordings.media import is_mp4
from earmark.recordings.opening import open_as_stored
from earmark.recordings.raw_file import RawFile
from earmark.recordings.wav import ChunkedSource


@dataclass(frozen=True)
class PlayerTime:
    """The same moments of one recording, as they truly were and as they are played."""

    expansion: int = 1
    true_s: tuple[float, ...] = (0.0,)
    played_s: tuple[float, ...] = (0.0,)

    @classmethod
    def of(cls, path: Path) -> "PlayerTime":
        """The plain one for a file that cannot be read."""
        try:
            with closing(RawFile(path)) as raw:
                if is_mp4(raw):  # a long one is costly to open
                    return cls()
            source, expansion = open_as_stored(path)
        except AudioError:
            return cls()
        with closing(source):
            true, played = source.stored_frames() if isinstance(source, ChunkedSource) else ([], [])
        if true == played:
            return cls(expansion)
        true_s = tuple(frame / source.rate_hz / expansion for frame in true)
        return cls(expansion, true_s, tuple(frame / source.rate_hz for frame in played))

    def to_played(self, event: Event) -> Event:
        return _moved(event, self.true_s, self.played_s, self.expansion)

    def to_true(self, event: Event) -> Event:
        return _moved(event, self.played_s, self.true_s, 1 / self.expansion)


def true_events(path: Path, played: list[Event]) -> list[Event]:
    time = PlayerTime.of(path)
    return played if time == PlayerTime() else list(map(time.to_true, played))


def _moved(event: Event, old_s: tuple[float, ...], new_s: tuple[float, ...], slope: float) -> Event:
    """`slope` holds beyond the last moment."""
    times_s = np.array([event.onset_s, event.offset_s])
    moved_s = np.interp(times_s, old_s, new_s) + slope * np.maximum(0, times_s - old_s[-1])
    return replace(event, onset_s=float(moved_s[0]), offset_s=float(moved_s[1]))
