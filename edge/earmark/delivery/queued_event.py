"""An event between the detector and the broker."""

from dataclasses import dataclass

from msgspec import UNSET, Struct

from earmark.events import LessonMatch
from earmark.messages.common import timestamp
from earmark.messages.event import EventMessage
from earmark.support.clock import ClockReading


class QueuedEvent(Struct, frozen=True, omit_defaults=True):
    """A start or an end on its way out. The outbox stores this, so it is part of that format.

    Its times stay on the uptime clock until it is sent, so that they can still be corrected.
    """

    id: str
    label: str
    score: float
    model: str
    onset_uptime_s: float
    offset_uptime_s: float | None
    clock: ClockReading
    clip: str | None = None
    input: str | None = None
    scientific_name: str | None = None

    @property
    def is_start(self) -> bool:
        return self.offset_uptime_s is None

    def to_message(self, device: str, later: ClockReading | None = None) -> EventMessage:
        """`later`, a newer reading from the same boot, replaces one that was not synchronized."""
        clock = self.clock
        if later and later.boot_id == clock.boot_id and not clock.synced:
            clock = later
        offset_s = self.offset_uptime_s
        return EventMessage(
            id=self.id,
            phase="start" if offset_s is None else "end",
            device=device,
            label=self.label,
            score=round(self.score, 3),
            onset=timestamp(clock.boot_unix_s + self.onset_uptime_s),
            offset=None if offset_s is None else timestamp(clock.boot_unix_s + offset_s),
            model=self.model,
            clock_synced=clock.synced,
            clip=self.clip or UNSET,
            input=self.input or UNSET,
            scientific_name=self.scientific_name or UNSET,
        )


@dataclass(frozen=True)
class HeardEvent:
    """An event with what never leaves the device."""

    queued: QueuedEvent
    lesson_match: LessonMatch | None = None
    clip_onset_s: float | None = None  # how far into its clip it begins

    @property
    def is_held_back(self) -> bool:
        return bool(self.lesson_match and self.lesson_match.is_held_back)
