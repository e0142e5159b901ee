"""`earmark/<device>/event`: the start or the end of a sound."""

from typing import Literal

from msgspec import UNSET, Struct, UnsetType

from earmark.messages.common import SCHEMA

Side = Literal["front", "right", "back", "left"]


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
    bearing_deg: float | UnsetType = UNSET  # clockwise from forward
    side: Side | UnsetType = UNSET
    latitude: float | UnsetType = UNSET
    longitude: float | UnsetType = UNSET
    level_dbfs: float | UnsetType = UNSET
    leq_dba: float | UnsetType = UNSET  # in an end, from a calibrated input
    max_dba: float | UnsetType = UNSET
