"""Turns messages into rows, and stores them so that order and repeats make no difference."""

import time
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from datetime import datetime
from typing import Any

import msgspec

from earmark.messages.commands import KINDS, ChangeMessage
from earmark.messages.common import OFFLINE, ONLINE, SCHEMA
from earmark.messages.event import EventMessage
from earmark.messages.health import BACKLOG_MESSAGES, HealthMessage
from earmark.messages.receipts import REQUEST_LEAF, Receipt, ReceiptRequest
from earmark.messages.result import ResultMessage
from earmark.messages.settings import EffectiveSettings, offline_after_s
from earmark.mqtt.connection import Incoming
from earmark_host.consumer import split_topic
from earmark_host.fleet import health_history, hourly_sums
from earmark_host.fleet.database import Database
from earmark_host.fleet.troubles import DEAF_STATES

MAX_MESSAGE_BYTES = 256_000
_MAX_TEXT = 400
_LATEST_MS = 7_258_118_400_000  # the year 2200

_Row = tuple[object, ...]
# An event that has ended never changes again, so each is added to the hourly sums once.
_EVENT = """INSERT INTO events (device, id, label, score, onset_ms, offset_ms, model,
    clock_synced, clip, received_ms, input, scientific_name)
    VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)
    ON CONFLICT (device, id) DO UPDATE SET label = excluded.label, score = excluded.score,
    onset_ms = excluded.onset_ms, offset_ms = excluded.offset_ms, clip = excluded.clip,
    clock_synced = excluded.clock_synced, input = excluded.input
    WHERE events.offset_ms IS NULL AND excluded.offset_ms IS NOT NULL"""
# Every transaction writes the events, these in this order, and the hourly sums, each with sorted
# keys, so that collectors cannot deadlock.
_STATEMENTS = {
    "label": "INSERT INTO labels VALUES (?) ON CONFLICT DO NOTHING",
    "seen": """INSERT INTO devices (device, seen_ms) VALUES (?, ?) ON CONFLICT (device) DO UPDATE
        SET seen_ms = COALESCE(NULLIF(excluded.seen_ms, 0), devices.seen_ms)""",
    "status": "UPDATE devices SET status = ? WHERE device = ?",
    "health": """UPDATE devices SET health = ?, deaf = ?, backlog = ?, clock_not_set = ?,
        has_problem = ?, offline_after_ms = ?,
        seen_ms = CASE WHEN seen_ms < ? THEN ? ELSE seen_ms END WHERE device = ?""",
    **health_history.STATEMENTS,
    "result": "INSERT INTO results VALUES (?, ?, ?) ON CONFLICT DO NOTHING",
    "change": """INSERT INTO changes VALUES (?, ?, ?)
        ON CONFLICT (device, kind) DO UPDATE SET report = excluded.report""",
    "malformed": """INSERT INTO counts VALUES ('malformed', ?)
        ON CONFLICT (name) DO UPDATE SET total = counts.total + excluded.total""",
}


class Batch:
    """The rows of some messages. `faults` tells of any that were refused already."""

    def __init__(self, messages: Iterable[Incoming], faults: Sequence[str] = ()) -> None:
        # For each statement, its rows by key. Of two with one key, the later stands.
        self._rows: dict[str, dict[tuple[object, ...], _Row]] = defaultdict(dict)
        self._now_ms = round(1_000 * time.time())
        self._requests: dict[str, ReceiptRequest] = {}  # a device heeds only its last one's answer
        self.faults = list(faults)
        for message in messages:
            try:
                self._add(message)
            except (ValueError, OverflowError, RecursionError, msgspec.MsgspecError) as error:
                self.faults.append(describe_fault(message, str(error)))
        if self.faults:
            self._rows["malformed"][()] = (len(self.faults),)

    def _add(self, message: Incoming) -> None:
        (device, leaf), payload, rows = split_topic(message.topic), message.payload, self._rows
        if len(payload) > MAX_MESSAGE_BYTES:
            raise ValueError(f"it is over {MAX_MESSAGE_BYTES} bytes")
        if leaf == "event":
            self._add_event(device, msgspec.json.decode(payload, type=EventMessage))
        elif leaf == "result":
            result = msgspec.json.decode(payload, type=ResultMessage)
            rows["result"][device, result.id] = (device, _text(result.id), _json(result.timeline))
            return  # the host's word, and no sign of life from the device
        elif leaf == REQUEST_LEAF:
            self._requests[device] = msgspec.json.decode(payload, type=ReceiptRequest)
        elif not payload:
            return  # a retained topic being cleared
        elif leaf == "status" and payload in (ONLINE, OFFLINE):
            rows["status"][device,] = (payload.decode(), device)
        elif leaf == "health":
            health = msgspec.json.decode(payload, type=HealthMessage)
            self._add_health(device, health, message.retained)
        elif (kind := leaf.removeprefix("change/")) in KINDS:
            report = msgspec.json.decode(payload, type=ChangeMessage)
            rows["change"][device, kind] = (device, kind, _json(report))
        else:
            raise ValueError("it is not a message of that topic")
        if not message.retained and payload != OFFLINE:  # a last will is the broker's word
            rows["seen"][device,] = (device, self._now_ms)
        rows["seen"].setdefault((device,), (device, 0))

    def _add_health(self, device: str, health: HealthMessage, is_retained: bool) -> None:
        flags = (
            health.state in DEAF_STATES,
            health.outbox_depth > BACKLOG_MESSAGES,
            not health.clock_synced,
            bool(health.problems),
        )
        interval_s = (health.settings or EffectiveSettings()).health_interval_s
        # A retained report shows that the device was alive when it wrote it.
        written_ms = _milliseconds(health.time)
        alive_ms = written_ms if written_ms <= self._now_ms else 0
        self._rows["health"][device,] = (
            *(_json(health), *map(int, flags), round(1_000 * offline_after_s(interval_s))),
            *(alive_ms, alive_ms, device),
        )
        # A report may have waited at the broker, so its own time counts if it can be trusted.
        is_dated = health.clock_synced and alive_ms > 0
        if is_dated or not is_retained:
            at_ms = alive_ms if is_dated else self._now_ms
            for name, key, row in health_history.rows_of(device, health, at_ms, self._now_ms):
                self._rows[name].setdefault(key, row)

    def _add_event(self, device: str, event: EventMessage) -> None:
        onset_ms = _milliseconds(event.onset)
        offset_ms = _milliseconds(event.offset) if event.phase == "end" and event.offset else None
        if event.schema != SCHEMA or not (event.id and event.label and 0 <= event.score <= 1):
            raise ValueError("its schema, id, label or score is wrong")
        if event.phase == "end" and (offset_ms is None or offset_ms < onset_ms):
            raise ValueError("an end needs an offset, and none before its onset")
        row = (
            *(device, _text(event.id), _text(event.label), event.score, onset_ms, offset_ms),
            *(
                _text(event.model),
                int(event.clock_synced),
                _text(event.clip) if event.clip else None,
            ),
            self._now_ms,
            *(_text(name) if name else None for name in (event.input, event.scientific_name)),
        )
        self._rows["event"].setdefault((device, event.id, event.phase), row)
        self._rows["label"][event.label,] = (event.label,)

    def _sorted(self, name: str) -> list[_Row]:
        return [self._rows[name][key] for key in sorted(self._rows[name])]

    def store(self, database: Database) -> dict[str, Receipt]:
        """Returns the receipts that were asked for, by device."""
        with database.transaction():
            stored = database.changed_by(_EVENT, self._sorted("event"))
            for name, statement in _STATEMENTS.items():
                database.run_each(statement, self._sorted(name))
            hourly_sums.add(database, [(row[2], row[10], row[4], row[5]) for row in stored])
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


def _text(text: str) -> str:
    """PostgreSQL takes no NUL, and no long key. One such row would fail its batch for ever."""
    if len(text) > _MAX_TEXT or "\0" in text:
        raise ValueError(f"a text holds NUL, or is over {_MAX_TEXT} characters")
    return text


def _json(value: object) -> str:
    return msgspec.json.encode(value).decode()


def _milliseconds(text: str) -> int:
    moment = datetime.fromisoformat(text)
    if not moment.tzinfo or not 0 <= (unix_ms := round(1_000 * moment.timestamp())) < _LATEST_MS:
        raise ValueError("a time has no zone, or is out of range")
    return unix_ms
