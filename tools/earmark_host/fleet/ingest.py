"""Turns messages into rows, and stores them so that order and repeats make no difference."""

import time
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import msgspec

from earmark.messages.commands import KINDS, ChangeMessage
from earmark.messages.common import OFFLINE, ONLINE
from earmark.messages.health import BACKLOG_MESSAGES, HealthMessage
from earmark.messages.receipts import REQUEST_LEAF, Receipt, ReceiptRequest
from earmark.messages.result import ResultMessage
from earmark.messages.settings import EffectiveSettings, offline_after_s
from earmark.mqtt.connection import Incoming
from earmark_host.consumer import split_topic
from earmark_host.fleet import event_rows, health_history
from earmark_host.fleet.database import Database
from earmark_host.fleet.event_rows import EventRow, checked_text, milliseconds
from earmark_host.fleet.troubles import DEAF_STATES

MAX_MESSAGE_BYTES = 256_000

_Row = tuple[object, ...]
_HEALTH_COLUMNS = ("health", "deaf", "backlog", "clock_not_set", "has_problem", "offline_after_ms")
_NO_HEALTH = (None, 0, 0, 0, None, None)
_NEW_HEALTH = ", ".join(
    f"{x} = CASE WHEN excluded.health IS NULL THEN d.{x} ELSE excluded.{x} END"
    for x in _HEALTH_COLUMNS
)
# A message that is not retained sets `seen_ms` even if the hub's clock has been put back.
_DEVICES = f"""INSERT INTO devices AS d (device, seen_ms, status, {", ".join(_HEALTH_COLUMNS)})
    VALUES ... ON CONFLICT (device) DO UPDATE SET status = COALESCE(excluded.status, d.status),
    seen_ms = CASE WHEN excluded.seen_ms > d.seen_ms OR excluded.seen_ms = {{now_ms}}
    THEN excluded.seen_ms ELSE d.seen_ms END, {_NEW_HEALTH}"""
# Every transaction writes the events, the devices, their history, these in this order, and the
# sums, each with sorted keys, so that collectors cannot deadlock.
_STATEMENTS = {
    "label": "INSERT INTO labels VALUES ... ON CONFLICT DO NOTHING",
    "result": "INSERT INTO results VALUES ... ON CONFLICT DO NOTHING",
    "change": """INSERT INTO changes VALUES ...
        ON CONFLICT (device, kind) DO UPDATE SET report = excluded.report""",
    "malformed": """INSERT INTO counts VALUES ...
        ON CONFLICT (name) DO UPDATE SET total = counts.total + excluded.total""",
}


@dataclass(slots=True)
class _Device:
    """What a batch says of one device."""

    seen_ms: int = 0
    status: str | None = None
    health: _Row = _NO_HEALTH


class Batch:
    """The rows of some messages. `faults` tells of any that were refused already.

    `blemishes` tells of the events that are stored without one of their fields.
    """

    def __init__(self, messages: Iterable[Incoming], faults: Sequence[str] = ()) -> None:
        # For each statement, its rows by key. Of two with one key, the later stands.
        self._rows: dict[str, dict[tuple[object, ...], _Row]] = defaultdict(dict)
        self._now_ms = round(1_000 * time.time())
        self._requests: dict[str, ReceiptRequest] = {}  # a device heeds only its last one's answer
        self._devices: dict[str, _Device] = {}
        self._reports = health_history.Reports(self._now_ms)
        self._events: list[EventRow] = []
        self.faults = list(faults)
        self.blemishes: list[str] = []
        for message in messages:
            try:
                self._add(message)
            except (ValueError, OverflowError, RecursionError, msgspec.MsgspecError) as error:
                self.faults.append(describe_fault(message, str(error)))
        if self.faults:
            self._rows["malformed"][()] = ("malformed", len(self.faults))

    def _add(self, message: Incoming) -> None:
        (device, leaf), payload, rows = split_topic(message.topic), message.payload, self._rows
        if len(payload) > MAX_MESSAGE_BYTES:
            raise ValueError(f"it is over {MAX_MESSAGE_BYTES} bytes")
        known = self._devices.get(device) or _Device()
        if leaf == "event":
            self._add_event(device, message)
        elif leaf == "result":
            result = msgspec.json.decode(payload, type=ResultMessage)
            key = (device, checked_text(result.id))
            rows["result"][key] = (*key, _json(result.timeline))
            return  # the host's word, and no sign of life from the device
        elif leaf == REQUEST_LEAF:
            self._requests[device] = msgspec.json.decode(payload, type=ReceiptRequest)
        elif not payload:
            return  # a retained topic being cleared
        elif leaf == "status" and payload in (ONLINE, OFFLINE):
            known.status = payload.decode()
        elif leaf == "health":
            health = msgspec.json.decode(payload, type=HealthMessage)
            self._add_health(device, known, health, message.retained)
        elif (kind := leaf.removeprefix("change/")) in KINDS:
            report = msgspec.json.decode(payload, type=ChangeMessage)
            rows["change"][device, kind] = (device, kind, _json(report))
        else:
            raise ValueError("it is not a message of that topic")
        if not message.retained and payload != OFFLINE:  # a last will is the broker's word
            known.seen_ms = self._now_ms
        self._devices[device] = known

    def _add_health(
        self, device: str, known: _Device, health: HealthMessage, is_retained: bool
    ) -> None:
        flags = (
            health.state in DEAF_STATES,
            health.outbox_depth > BACKLOG_MESSAGES,
            not health.clock_synced,
            bool(health.problems),
        )
        interval_s = (health.settings or EffectiveSettings()).health_interval_s
        # A retained report shows that the device was alive when it wrote it.
        written_ms = milliseconds(health.time)
        alive_ms = written_ms if written_ms <= self._now_ms else 0
        known.health = (_json(health), *map(int, flags), round(1_000 * offline_after_s(interval_s)))
        known.seen_ms = max(known.seen_ms, alive_ms)
        # A report may have waited at the broker, so its own time counts if it can be trusted.
        is_dated = health.clock_synced and alive_ms > 0
        if is_dated or not is_retained:
            self._reports.add(device, health, alive_ms if is_dated else self._now_ms)

    def _add_event(self, device: str, message: Incoming) -> None:
        row, left_out = event_rows.parse(device, message.payload, self._now_ms)
        self._events.append(row)
        self._rows["label"][row.label,] = (row.label,)
        if left_out:
            self.blemishes.append(describe_fault(message, ", ".join(left_out)))

    def _sorted(self, name: str) -> list[_Row]:
        return [self._rows[name][key] for key in sorted(self._rows[name])]

    def store(self, database: Database) -> dict[str, Receipt]:
        """Returns the receipts that were asked for, by device."""
        with database.transaction():
            stored = event_rows.store(database, self._events)
            devices = [
                (name, x.seen_ms, x.status, *x.health) for name, x in sorted(self._devices.items())
            ]
            database.insert(_DEVICES.format(now_ms=self._now_ms), devices)
            self._reports.store(database)
            for name, statement in _STATEMENTS.items():
                database.insert(statement, self._sorted(name))
            stored.add_to_sums(database)
            return {
                device: _receipt(database, device, request)
                for device, request in self._requests.items()
            }


def describe_fault(message: Incoming, cause: str) -> str:
    return f"{message.topic[:100]!r}: {cause[:200]!r}"


def _receipt(database: Database, device: str, request: ReceiptRequest) -> Receipt:
    def among(table: str, columns: str, ids: Collection[str]) -> list[tuple[Any, ...]]:
        marks = ",".join("?" * len(ids))
        sql = f"SELECT {columns} FROM {table} WHERE device = ? AND id IN ({marks})"
        return database.rows(sql, device, *ids) if ids else []

    sent, results = request.events, request.results or []
    rows = among("events", "id, offset_ms", sent)
    stored = {key for key, offset_ms in rows if offset_ms is not None or sent[key] == "start"}
    stored_results = {key for (key,) in among("results", "id", results)}
    missing_results = [key for key in results if key not in stored_results]
    return Receipt(
        request=request.request,
        missing=[key for key in sent if key not in stored],
        missing_results=missing_results if results else msgspec.UNSET,
    )


def _json(value: object) -> str:
    return msgspec.json.encode(value).decode()
