"""`earmark/<device>/event`: the start or the end of a sound."""

from typing import Literal

from msgspec import UNSET, Struct, UnsetType

from earmark.messages.common import SCHEMA


class EventMessage(Struct, frozen=True, kw_only=True):
    """A `start`, or the `end` with the same id."""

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
    input: str | UnsetType = UNSET
    scientific_name: str | UnsetType = UNSET
