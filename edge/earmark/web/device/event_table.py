"""A filtered list of events as a CSV file."""

from collections.abc import Iterator
from datetime import datetime

from msgspec import UNSET

from earmark.delivery.history import ADDED_COLUMNS, History
from earmark.tables.writing import BYTE_ORDER_MARK, as_text, delimited
from earmark.web.device.events import Filter, StoredEvent, latest_events, place_of

_ROWS_AT_ONCE = 500
_FIELDS = (
    *("onset", "offset", "clock_synced", "device", "input", "label", "scientific_name", "score"),
    *ADDED_COLUMNS,
    *("mark", "true_label", "held_back", "model", "clip", "id"),
)


def event_table(history: History, device: str, wanted: Filter) -> Iterator[str]:
    """Give it in pieces, newest first. The history is free while they are being sent."""
    header, before = BYTE_ORDER_MARK + delimited([("local_time", "length_s", *_FIELDS)], ","), ""
    while True:
        events = latest_events(history, device, wanted, _ROWS_AT_ONCE, before)
        yield header + delimited([_row(event) for event in events], ",")
        if len(events) < _ROWS_AT_ONCE:
            return
        header, before = "", place_of(events[-1])


def _row(event: StoredEvent) -> list[object]:
    onset = datetime.fromisoformat(event.onset)
    length_s = (datetime.fromisoformat(event.offset or event.onset) - onset).total_seconds()
    local_time = onset.astimezone().isoformat(timespec="seconds")
    # One that is still sounding, or that a power cut interrupted, has no length.
    return [local_time, length_s or "", *(_cell(getattr(event, name)) for name in _FIELDS)]


def _cell(value: object) -> object:
    if isinstance(value, bool):
        return str(value).lower()
    if value is UNSET or value is None:
        return ""
    return as_text(value) if isinstance(value, str) else value
