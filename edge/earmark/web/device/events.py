"""What the page asks of the history."""

import re
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from msgspec import UNSET, UnsetType

from earmark.delivery.history import ADDED_COLUMNS, LABEL, History
from earmark.errors import SettingError
from earmark.messages.common import timestamp
from earmark.messages.event import EventMessage

# By the name that the page gives it, which events are shown. A program gets `reported`.
SHOWN = {
    "reported": "NOT held_back",
    "all": "1",
    "held": "held_back",
    "unmarked": "mark IS NULL",
    "right": "mark = 'right'",
    "wrong": "mark = 'wrong'",
}
_MAX_LABELS = 1_000
_PLACE = re.compile(r"(-?[0-9]{1,15})_([\w-]{1,64})")


class StoredEvent(EventMessage, frozen=True, kw_only=True):
    """An event's last message, and what has been said of it since."""

    held_back: bool | UnsetType = UNSET
    mark: str | UnsetType = UNSET
    true_label: str | UnsetType = UNSET


@dataclass(frozen=True)
class Filter:
    """Which events are wanted. What is empty means all."""

    shown: str = "reported"
    label: str = ""
    input: str = ""
    least_score: float = 0.0
    until_ms: int = 0
    since_ms: int = 0  # an event that began earlier counts if it was still sounding
    id: str = ""

    def where(self) -> tuple[str, list[object]]:
        tests: dict[str, Any] = {
            f"{LABEL} = ?": self.label,
            "input = ?": self.input,
            "score >= ?": self.least_score,
            "onset_ms < ?": self.until_ms,
            "(offset_ms > ? OR offset_ms IS NULL)": self.since_ms,
            "id = ?": self.id,
        }
        given = {test: value for test, value in tests.items() if value}
        return " AND ".join([SHOWN[self.shown], *given]), list(given.values())


def place_of(event: StoredEvent) -> str:
    """Returns the event's place in the list. history.js names a place in the same way."""
    return f"{round(1_000 * datetime.fromisoformat(event.onset).timestamp())}_{event.id}"


def latest_events(
    history: History, device: str, wanted: Filter, count: int, before: str = ""
) -> list[StoredEvent]:
    """Returns the events that follow the place `before`, newest first."""
    where, values = wanted.where()
    if before:
        if not (place := _PLACE.fullmatch(before)):
            raise SettingError("`before` is not valid", "Give the `next` of the last answer.")
        where, values = f"{where} AND (onset_ms, id) < (?, ?)", [*values, int(place[1]), place[2]]
    sql = f"""SELECT onset_ms, offset_ms, id, label, score, model, boot_id, clip, input,
        scientific_name, held_back, mark, true_label, {", ".join(ADDED_COLUMNS)}
        FROM events WHERE {where} ORDER BY onset_ms DESC, id DESC LIMIT ?"""
    with history.transaction() as database:
        rows = database.execute(sql, [*values, count]).fetchall()
    return [_stored(device, *row) for row in rows]


def _stored(device: str, onset_ms: int, offset_ms: int | None, *rest: Any) -> StoredEvent:
    event_id, label, score, model, boot_id, clip, input_, scientific_name, *rest_of_it = rest
    held, mark, truly, *added = rest_of_it
    return StoredEvent(
        id=event_id,
        phase="start" if offset_ms is None else "end",
        device=device,
        label=label,
        score=score,
        onset=timestamp(onset_ms / 1_000),
        offset=None if offset_ms is None else timestamp(offset_ms / 1_000),
        model=model,
        clock_synced=boot_id is None,
        clip=clip or UNSET,
        input=input_ or UNSET,
        scientific_name=scientific_name or UNSET,
        held_back=bool(held) or UNSET,
        mark=mark or UNSET,
        true_label=truly or UNSET,
        **{name: x for name, x in zip(ADDED_COLUMNS, added, strict=True) if x is not None},
    )


def heard_labels(history: History) -> list[str]:
    with history.transaction() as database:
        rows = database.execute("SELECT label FROM labels ORDER BY label LIMIT ?", (_MAX_LABELS,))
        return [label for (label,) in rows]
