"""Gives each event its bearing, and follows its sound for as long as it is open.

Between events it analyses nothing. Positions are in samples from the source's first.
"""

from collections import deque
from collections.abc import Iterator, Mapping
from typing import NamedTuple, get_args

from msgspec.structs import replace

from earmark.audio import direction
from earmark.audio.convert import only_channel, peak_of
from earmark.audio.lead_microphone import LeadMicrophone
from earmark.audio.microphone_array import MicrophoneArray
from earmark.audio.ring import Ring
from earmark.audio.source import Source
from earmark.detection import Detection
from earmark.device.background import MAX_BACKLOG_S
from earmark.messages.event import Side
from earmark.support.arrays import Floats

_SIDES: tuple[Side, ...] = get_args(Side)  # clockwise from the front
# Only these classes' tones count, so that a lorry which passes meanwhile has no say.
_TONAL = frozenset({"siren", "horn", "alarm", "smoke_alarm"})

_BACKGROUND_S, _MARGIN_S = 2.0, 0.3  # a sound may begin this long before its onset
_EARLY_S = 0.15  # of that margin, this much is searched too
_LATEST_START_S = 8.0  # after its onset. The background of a later one is no longer held.
_MOST_HELD_VALUES = 25_000_000  # 100 MB
_GRID_HOPS, _PART_HOPS = 2, 16  # 32 ms and 0.256 s
_KEPT_PARTS = 256
# An end trades promptness for accuracy. Both look further back if they must, as after a beep.
_FOLLOW_PARTS, _END_PARTS = 3, 8
_FOLLOW_PATIENCE_PARTS = 12


class Bearing(NamedTuple):
    """Where a sound is. Microphones in a line give only the side."""

    bearing_deg: float | None = None
    side: Side | None = None


class _Sound:
    """An open event, and the votes of each part of its audio so far."""

    def __init__(self, finder: direction.DirectionFinder, position: int) -> None:
        self.finder, self.position = finder, position
        self.parts: deque[tuple[int, Floats]] = deque(maxlen=_KEPT_PARTS)  # where each begins
        self.at_start = Bearing()


class BearingTracker:
    """Follows one source. The blocks change nothing, as long as they are cut at `next_cut`."""

    def __init__(self, array: MicrophoneArray, source: Source, channel: int | None = None) -> None:
        self._array, self._name, self._rate_hz = array, source.name, source.rate_hz
        self._channel, self._lead = channel, LeadMicrophone(array.channels, source.rate_hz)
        self._steering = direction.Steering(array, source.rate_hz)
        self._grid, self._part = (x * self._steering.hop for x in (_GRID_HOPS, _PART_HOPS))
        self._recent, self._unbroken_since = Ring(1, len(array.channels)), 0
        self._slow_delays_s: Mapping[str, float] = {}
        self._sounds: dict[tuple[str, str], _Sound] = {}
        self.allow_for({})

    @property
    def problem(self) -> str | None:
        return str(fault) if (fault := self._lead.fault) else None

    def split(self, frames: Floats) -> tuple[Floats, Floats]:
        """Return the channel for the models, and the microphones' channels for `hear`."""
        microphones = self._array.pick(frames, self._name)
        peak_of(microphones, self._name)
        lead = self._lead.push(microphones)
        if self._channel:
            lead = only_channel(frames, self._name, self._channel)
        return lead, microphones

    def allow_for(self, slow_delays_s: Mapping[str, float]) -> None:
        """Take, for each model on a thread of its own, how much of a sound it hears to start."""
        self._slow_delays_s = slow_delays_s
        held_s = _BACKGROUND_S + _MARGIN_S + _LATEST_START_S + 1
        held_s += MAX_BACKLOG_S if slow_delays_s else 0
        most = _MOST_HELD_VALUES // len(self._array.channels)
        self._recent.grow_to(min(self._samples(held_s), most))

    def next_cut(self, samples_wanted: int) -> int:
        """Count the samples to the first grid line at which a model may have decided something.

        A decision is then always seen within the cell of the grid in which it was made.
        """
        wanted = max(1, samples_wanted)
        return wanted + -(self._recent.written + wanted) % self._grid

    def hear(self, frames: Floats) -> None:
        self._recent.write(frames)

    def skip(self, count: int) -> None:
        if count:
            self._recent.skip(count)
            self._unbroken_since = self._recent.written

    def locate(self, detection: Detection) -> Detection:
        key = detection.model, detection.label
        if detection.offset_s is None:
            self._sounds[key] = self._begin(detection)
            bearing = self._sounds[key].at_start
        else:
            bearing = self._end(self._sounds.pop(key), self._samples(detection.offset_s))
        return replace(detection, **bearing._asdict())

    def follow(self) -> Iterator[tuple[tuple[str, str], Bearing]]:
        """Yield the model, the label and the bearing of each open event that has news."""
        for key, sound in self._sounds.items():
            if self._catch_up(sound, self._now):
                votes = [votes for _, votes in sound.parts][-_FOLLOW_PATIENCE_PARTS:]
                yield key, self._latest(votes, _FOLLOW_PARTS)

    @property
    def _now(self) -> int:
        return (self._recent.written - 1) // self._grid * self._grid

    def _samples(self, length_s: float) -> int:
        return round(length_s * self._rate_hz)

    def _audio(self, start: int, stop: int) -> Floats:
        return self._recent.copy(max(start, self._unbroken_since), stop)

    def _begin(self, start: Detection) -> _Sound:
        onset, now = self._samples(start.onset_s), self._now
        if start.model in self._slow_delays_s:  # when its thread reports is a matter of chance
            heard = onset + self._samples(self._slow_delays_s[start.model])
            now = min(now, heard // self._grid * self._grid - self._grid)
        earliest = now - self._samples(_LATEST_START_S)
        quiet_until = onset - self._samples(_MARGIN_S)
        length = self._samples(_BACKGROUND_S) if onset >= earliest else 0
        background = self._audio(quiet_until - length, quiet_until)
        finder = direction.DirectionFinder(self._steering, background, start.label in _TONAL)
        first = max(earliest, onset - self._samples(_EARLY_S))
        count = max(1, -((first - now) // self._part))
        sound = _Sound(finder, now - count * self._part)
        self._catch_up(sound, now)
        votes = [votes for _, votes in sound.parts]
        sound.at_start = self._latest(votes, max(_END_PARTS, len(votes) // 2))
        return sound

    def _end(self, sound: _Sound, offset: int) -> Bearing:
        """Return where it was last heard for sure."""
        self._catch_up(sound, min(self._now, offset + self._part))
        bearing = self._latest([votes for at, votes in sound.parts if at < offset], _END_PARTS)
        return bearing if bearing.side else sound.at_start

    def _catch_up(self, sound: _Sound, until: int) -> bool:
        starts = range(sound.position, until - self._part + 1, self._part)
        for start in starts:
            sound.position = start + self._part
            frames = self._audio(start - 3 * self._steering.hop, sound.position)
            sound.parts.append((start, sound.finder.votes(frames)))
        return bool(starts)

    def _latest(self, votes: list[Floats], count: int) -> Bearing:
        """Return the bearing of the last `count` parts in a row that agree on one."""
        for first in range(max(0, len(votes) - count), -1, -1):
            bearing = self._bearing(sum(votes[first : first + count], direction.NO_VOTES))
            if bearing.side:
                return bearing
        return Bearing()

    def _bearing(self, votes: Floats) -> Bearing:
        if self._array.line_deg is None:
            bearing_deg = direction.bearing_of(votes, self._array)
            return Bearing(bearing_deg, _side_of(bearing_deg))
        return Bearing(None, _side_of(direction.line_end_of(votes, self._array)))


def _side_of(bearing_deg: float | None) -> Side | None:
    return None if bearing_deg is None else _SIDES[int((bearing_deg + 45) % 360 // 90)]
