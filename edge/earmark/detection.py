"""The one type that carries an event from the pipeline to every sink."""

from msgspec import UNSET, Struct, field

from earmark.events import LessonMatch
from earmark.messages.common import timestamp
from earmark.messages.event import EventMessage, Side
from earmark.support.clock import ClockReading

_NO_CLOCK = ClockReading("", 0.0, synced=False)


class Detection(Struct, frozen=True, omit_defaults=True):
    """The start or the end of a sound. The outbox stores it, so it is part of that format.

    The pipeline gives its times in seconds from the source's first sample. A device then adds the
    `id` and the `clock`, and counts the times from its boot, so that a late clock can correct them.
    """

    model: str
    label: str
    score: float
    onset_s: float = field(name="onset_uptime_s")
    offset_s: float | None = field(name="offset_uptime_s")
    lesson_match: LessonMatch | None = None  # which never leaves the device
    scientific_name: str | None = None
    id: str = ""
    clock: ClockReading = _NO_CLOCK
    input: str | None = None
    clip: str | None = None
    clip_onset_s: float | None = None  # how far into its clip it begins
    bearing_deg: float | None = None
    side: Side | None = None
    latitude: float | None = None  # of the device, at the onset
    longitude: float | None = None
    level_dbfs: float | None = None
    leq_dba: float | None = None
    max_dba: float | None = None

    @property
    def is_start(self) -> bool:
        return self.offset_s is None

    @property
    def is_held_back(self) -> bool:
        return bool(self.lesson_match and self.lesson_match.is_held_back)

    def to_message(self, device: str) -> EventMessage:
        boot_unix_s = self.clock.boot_unix_s
        return EventMessage(
            id=self.id,
            phase="start" if self.is_start else "end",
            device=device,
            label=self.label,
            score=round(self.score, 3),
            onset=timestamp(boot_unix_s + self.onset_s),
            offset=None if self.offset_s is None else timestamp(boot_unix_s + self.offset_s),
            model=self.model,
            clock_synced=self.clock.synced,
            clip=self.clip or UNSET,
            input=self.input or UNSET,
            scientific_name=self.scientific_name or UNSET,
            bearing_deg=UNSET if self.bearing_deg is None else self.bearing_deg,
            side=self.side or UNSET,
            latitude=UNSET if self.latitude is None else self.latitude,
            longitude=UNSET if self.longitude is None else self.longitude,
            level_dbfs=UNSET if self.level_dbfs is None else self.level_dbfs,
            leq_dba=UNSET if self.leq_dba is None else self.leq_dba,
            max_dba=UNSET if self.max_dba is None else self.max_dba,
        )
