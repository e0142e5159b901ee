"""What goes over MQTT. docs/mqtt.md is the contract, and docs/schemas holds it as JSON Schema."""

from datetime import UTC, datetime
from typing import Literal

from msgspec import UNSET, Struct, UnsetType

from earmark.remote.effective import EffectiveSettings
from earmark.support.clock import ClockReading

SCHEMA = 1
ONLINE, OFFLINE = b"online", b"offline"

State = Literal["starting", "listening", "resting", "silent", "stalled", "no_input", "stopped"]


def topic(device: str, leaf: str) -> str:
    return f"earmark/{device}/{leaf}"


def timestamp(unix_s: float) -> str:
    moment = datetime.fromtimestamp(round(unix_s, 3), UTC)
    return moment.isoformat(timespec="milliseconds").replace("+00:00", "Z")


class EventMessage(Struct, frozen=True, kw_only=True):
    schema: int = SCHEMA
    id: str
    phase: Literal["start", "end"]
    device: str
    label: str
    score: float
    onset: str
    offset: str | None
    model: str
    clock_synced: bool
    clip: str | UnsetType = UNSET


class HealthMessage(Struct, frozen=True, kw_only=True):
    schema: int = SCHEMA
    device: str
    time: str
    clock_synced: bool
    version: str
    state: State
    healthy: bool
    problems: list[str]
    input: str
    input_level_dbfs: float | None
    silence_s: float
    overruns: int
    lost_audio_s: float
    load: float
    outbox_depth: int
    outbox_lost: int
    clips_lost: int
    clips_withheld: int
    model: str
    accelerator: str
    clips_expired: int = 0
    settings: EffectiveSettings | None = None


class Notice(Struct, frozen=True):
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
        )
