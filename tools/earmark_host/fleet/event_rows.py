"""Makes one row of an event's `start` and `end`, whichever comes first and however often.

The end's values stand. The start's place, bearing and side fill in what the end lacks.
"""

from collections.abc import Iterable
from datetime import datetime
from typing import Annotated, Any, NamedTuple

import msgspec
from msgspec import Meta, Raw

from earmark.messages.common import SCHEMA
from earmark.messages.event import EventMessage, Side
from earmark_host.fleet import grid, hourly_sums, place_sums
from earmark_host.fleet.database import Database

_MAX_TEXT = 400
_LATEST_MS = 7_258_118_400_000  # the year 2200
_DECODERS: dict[str, msgspec.json.Decoder[Any]] = {
    "latitude": msgspec.json.Decoder(Annotated[float, Meta(ge=-90, le=90)] | None),
    "longitude": msgspec.json.Decoder(Annotated[float, Meta(ge=-180, le=180)] | None),
    "bearing_deg": msgspec.json.Decoder(Annotated[float, Meta(ge=0, le=360)] | None),
    "side": msgspec.json.Decoder(Side | None),
}
# These fields are decoded one by one, so that a bad one does not cost the whole event.
_LenientEvent: Any = msgspec.defstruct(
    "LenientEvent",
    [(name, Raw, Raw(b"null")) for name in _DECODERS],
    bases=(EventMessage,),
    kw_only=True,
)


class EventRow(NamedTuple):
    """The columns of the table `events`."""

    device: str
    id: str
    label: str
    score: float
    onset_ms: int
    offset_ms: int | None
    model: str
    clock_synced: int
    clip: str | None
    received_ms: int
    input: str | None
    scientific_name: str | None
    latitude: float | None
    longitude: float | None
    bearing_deg: float | None
    side: str | None
    cell: int | None  # only with both a latitude and a longitude


_FIELDS = ", ".join(EventRow._fields)
_UPSERT = f"INSERT INTO events AS e ({_FIELDS}) VALUES ... ON CONFLICT (device, id) DO UPDATE SET"
_PLACE = ("latitude", "longitude", "cell")
# A place is taken as a whole, and a whole one is better than half of one.
_END_HAS_THE_PLACE = """excluded.cell IS NOT NULL
    OR e.cell IS NULL AND COALESCE(excluded.latitude, excluded.longitude) IS NOT NULL"""
_PLACE_OF_END = ", ".join(
    f"{x} = CASE WHEN {_END_HAS_THE_PLACE} THEN excluded.{x} ELSE e.{x} END" for x in _PLACE
)
# An event ends once and gets a whole place once, so it is added to each of the sums once.
_BEGIN_OR_END = f"""{_UPSERT} label = excluded.label, score = excluded.score,
    onset_ms = excluded.onset_ms, offset_ms = excluded.offset_ms, clip = excluded.clip,
    clock_synced = excluded.clock_synced, input = excluded.input, {_PLACE_OF_END},
    bearing_deg = COALESCE(excluded.bearing_deg, e.bearing_deg),
    side = COALESCE(excluded.side, e.side)
    WHERE e.offset_ms IS NULL AND excluded.offset_ms IS NOT NULL RETURNING {_FIELDS}"""
_FILL_PLACE = f"""{_UPSERT} {", ".join(f"{x} = excluded.{x}" for x in _PLACE)}
    WHERE e.cell IS NULL
    AND (excluded.cell IS NOT NULL OR COALESCE(e.latitude, e.longitude) IS NULL)
    RETURNING {_FIELDS}"""
_FILL_DIRECTION = f"""{_UPSERT} bearing_deg = COALESCE(e.bearing_deg, excluded.bearing_deg),
    side = COALESCE(e.side, excluded.side)
    WHERE e.bearing_deg IS NULL AND excluded.bearing_deg IS NOT NULL
    OR e.side IS NULL AND excluded.side IS NOT NULL"""


def parse(device: str, payload: bytes, now_ms: int) -> tuple[EventRow, list[str]]:
    """Returns the row, and the names of the fields that were left out as nonsensical."""
    event = msgspec.json.decode(payload, type=_LenientEvent)
    onset_ms = milliseconds(event.onset)
    offset_ms = milliseconds(event.offset) if event.phase == "end" and event.offset else None
    if event.schema != SCHEMA or not (event.id and event.label and 0 <= event.score <= 1):
        raise ValueError("its schema, id, label or score is wrong")
    if event.phase == "end" and (offset_ms is None or offset_ms < onset_ms):
        raise ValueError("an end needs an offset, and none before its onset")
    values, left_out = dict.fromkeys(_DECODERS), []
    for name, decoder in _DECODERS.items():
        try:
            values[name] = decoder.decode(getattr(event, name))
        except (ValueError, msgspec.MsgspecError):
            left_out.append(name)
    latitude, longitude, bearing_deg, side = values.values()
    row = EventRow(
        device=device,
        id=checked_text(event.id),
        label=checked_text(event.label),
        score=event.score,
        onset_ms=onset_ms,
        offset_ms=offset_ms,
        model=checked_text(event.model),
        clock_synced=int(event.clock_synced),
        clip=checked_text(event.clip) if event.clip else None,
        received_ms=now_ms,
        input=checked_text(event.input) if event.input else None,
        scientific_name=checked_text(event.scientific_name) if event.scientific_name else None,
        latitude=latitude,
        longitude=longitude,
        bearing_deg=None if bearing_deg is None else bearing_deg % 360,
        side=side,
        cell=None if latitude is None or longitude is None else grid.cell_of(latitude, longitude),
    )
    return row, left_out


class Stored(NamedTuple):
    """The rows that a transaction changed, as they now are."""

    begun_or_ended: list[EventRow]
    placed_late: list[EventRow]

    def add_to_sums(self, database: Database) -> None:
        spans = [(x.label, x.input, x.onset_ms, x.offset_ms) for x in self.begun_or_ended]
        hourly_sums.add(database, spans)
        places = [
            (x.label, x.input, x.offset_ms, x.latitude, x.longitude, x.cell)
            for x in (*self.begun_or_ended, *self.placed_late)
        ]
        place_sums.add(database, places)


def store(database: Database, rows: Iterable[EventRow]) -> Stored:
    """The first statement locks every row, in the order of the keys."""
    starts: dict[tuple[str, str], EventRow] = {}
    ends: dict[tuple[str, str], EventRow] = {}
    for row in rows:
        (starts if row.offset_ms is None else ends).setdefault(row[:2], row)
    latest = [row for _, row in sorted((starts | ends).items())]
    changed = {row[:2]: EventRow(*row) for row in database.insert(_BEGIN_OR_END, latest)}

    def starts_that_may_add(*fields: str) -> list[EventRow]:
        return [
            start
            for key, start in starts.items()
            if any(
                getattr(start, x) is not None and getattr(changed.get(key), x, None) is None
                for x in fields
            )
        ]

    database.insert(_FILL_DIRECTION, starts_that_may_add("bearing_deg", "side"))
    placed = database.insert(_FILL_PLACE, starts_that_may_add(*_PLACE))
    return Stored(list(changed.values()), [EventRow(*row) for row in placed])


def checked_text(text: str) -> str:
    """PostgreSQL takes no NUL, and no long key. One such row would fail its batch for ever."""
    if len(text) > _MAX_TEXT or "\0" in text:
        raise ValueError(f"a text holds NUL, or is over {_MAX_TEXT} characters")
    return text


def milliseconds(text: str) -> int:
    moment = datetime.fromisoformat(text)
    if not moment.tzinfo or not 0 <= (unix_ms := round(1_000 * moment.timestamp())) < _LATEST_MS:
        raise ValueError("a time has no zone, or is out of range")
    return unix_ms
