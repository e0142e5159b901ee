"""What the commands and the dashboard ask of the database."""

import json
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any

import msgspec

from earmark.messages.common import timestamp
from earmark.messages.settings import DEFAULT_HEALTH_INTERVAL_S, offline_after_s
from earmark_host.fleet import grid
from earmark_host.fleet.database import Database
from earmark_host.fleet.heartbeat import away_since_ms

STATES = ("offline", "deaf", "problem", "backlog", "clock not set", "online", "unknown")
_PAGE_ROWS = 5_000
_MAX_LABELS = 10_000
# The columns of events that an older database may lack, with their types.
_ADDED = {
    **dict.fromkeys(("input", "scientific_name"), "TEXT"),
    **dict.fromkeys(("latitude", "longitude", "bearing_deg"), "DOUBLE PRECISION"),
    "side": "TEXT",
}

Row = dict[str, Any]


def storable(text: str) -> str:
    """The drivers raise an error for a NUL or half a surrogate pair, which no stored text holds."""
    return text.replace("\0", "\ufffd").encode(errors="replace").decode()


@dataclass(frozen=True)
class Filter:
    """Which events are wanted. What is empty means all."""

    devices: Sequence[str] = ()
    classes: Sequence[str] = ()
    since_ms: int | None = None
    until_ms: int | None = None
    inputs: Sequence[str] = ()
    areas: Sequence[str] = ()  # as grid.py names them

    def where(self, database: Database, index: str | None = None) -> tuple[str, list[object]]:
        """`index` is the one column whose index may be used, besides the indexes of times.

        With `cell`, not even those may be.
        """
        terms, values = ["1 = 1"], list[object]()
        # SQLite keeps no statistics, and might read a whole class to find one device's events.
        index = index or ("device" if self.devices else None)
        by_column = {"device": self.devices, "label": self.classes, "input": self.inputs}
        for name, names in by_column.items():
            if names:
                column = database.column(name) + ("" if index in (None, name) else " || ''")
                terms.append(f"{column} IN ({', '.join('?' * len(names))})")
                values += map(storable, names)
        for test, limit_ms in ((">=", self.since_ms), ("<", self.until_ms)):
            if limit_ms is not None:
                terms.append(f"{onset_column(index)} {test} ?")
                values.append(limit_ms)
        if self.areas:
            cell = database.column("cell", "BIGINT") + ("" if index == "cell" else " + 0")
            runs = (f"{cell} BETWEEN {first} AND {last}" for first, last in grid.ranges(self.areas))
            terms.append(f"({' OR '.join(runs)})")
        return " AND ".join(terms), values


def onset_column(index: str | None) -> str:
    """Returns SQL for the onset that keeps a search by place from following a time's index."""
    return "onset_ms + 0" if index == "cell" else "onset_ms"


def select_events(database: Database) -> str:
    added = ", ".join(database.column(name, sql_type) for name, sql_type in _ADDED.items())
    return f"""SELECT e.device, e.id, label, onset_ms, offset_ms, score, model, clock_synced, clip,
        (SELECT timeline FROM results r WHERE r.device = e.device AND r.id = e.id),
        {added}, received_ms FROM events e"""


def as_event(row: tuple[Any, ...]) -> Row:
    device, event_id, label, onset_ms, offset_ms, score, model, synced, clip, timeline = row[:10]
    return {
        "device": device,
        "id": event_id,
        "label": label,
        "onset": timestamp(onset_ms / 1_000),
        "offset": None if offset_ms is None else timestamp(offset_ms / 1_000),
        "score": score,
        "model": model,
        "clock_synced": bool(synced),
        "clip": clip,
        "timeline": timeline and json.loads(timeline),
        **dict(zip(_ADDED, row[10:-1], strict=True)),
    }


def events(database: Database, wanted: Filter, index: str | None = None) -> Iterator[Row]:
    """By onset, a page at a time."""
    (where, values), last, onset = wanted.where(database, index), (-1, "", ""), onset_column(index)
    sql = f"""{select_events(database)}
        WHERE {where} AND {onset} >= ? AND ({onset}, device, id) > (?, ?, ?)
        ORDER BY {onset}, device, id LIMIT {_PAGE_ROWS}"""
    while rows := database.rows(sql, *values, last[0], *last):
        yield from map(as_event, rows)
        last = (rows[-1][3], rows[-1][0], rows[-1][1])


def labels(database: Database) -> list[str]:
    return [
        label
        for (label,) in database.rows(
            f"SELECT label FROM labels ORDER BY label LIMIT {_MAX_LABELS}"
        )
    ]


def _state_tests(database: Database) -> dict[str, str]:
    """Returns the SQL condition of each state, in the order of `STATES`."""
    usual_ms = round(1_000 * offline_after_s(DEFAULT_HEALTH_INTERVAL_S))
    limit_ms = f"COALESCE({database.column('offline_after_ms', 'BIGINT')}, {usual_ms})"
    now_ms = round(1_000 * time.time())

    def online_at(moment_ms: int) -> str:
        # No last will comes from a device that dies while the broker is down.
        return f"COALESCE(status, 'online') = 'online' AND seen_ms + {limit_ms} >= {moment_ms}"

    online, was_online = online_at(now_ms), online_at(away_since_ms(database) or now_ms)
    # An offline device's last health says nothing of now.
    return {
        "offline": f"NOT ({was_online})",
        "deaf": f"{online} AND deaf = 1",
        "problem": f"{online} AND deaf = 0 AND {database.column('has_problem', 'INTEGER')} = 1",
        "backlog": f"{online} AND backlog = 1",
        "clock not set": f"{online} AND clock_not_set = 1",
        "online": online,
        "unknown": f"{was_online} AND NOT ({online})",
    }


def online_among(database: Database, names: Sequence[str]) -> set[str]:
    where, values = Filter(names).where(database)
    sql = f"SELECT device FROM devices WHERE {where} AND {_state_tests(database)['online']}"
    return {name for (name,) in database.rows(sql, *values)} if names else set()


def names_like(database: Database, part: str) -> list[str]:
    """The devices with this in their name, in any case. SQLite knows the case of ASCII only."""
    folded = part.strip().casefold()
    return [x for (x,) in database.rows("SELECT device FROM devices") if folded in x.casefold()]


def malformed_count(database: Database) -> int:
    return int(
        sum(
            total for (total,) in database.rows("SELECT total FROM counts WHERE name = 'malformed'")
        )
    )


def devices(database: Database, wanted: Filter, state: str | None = None) -> list[Row]:
    """The troubled ones first. With classes or times, those that heard such an event."""
    where, values = Filter(wanted.devices).where(database)
    heard, heard_values = replace(wanted, devices=()).where(database)
    if heard_values:
        where += f" AND device IN (SELECT device FROM events WHERE {heard})"
    by_state = _state_tests(database)
    tests = ", ".join(f"CASE WHEN {test} THEN 1 ELSE 0 END" for test in by_state.values())
    reports = ", ".join(
        f"(SELECT report FROM changes c WHERE c.device = d.device AND kind = '{kind}')"
        for kind in ("settings", "model")
    )
    sql = f"""SELECT device, seen_ms, health, {reports}, {tests} FROM devices d
        WHERE {where} AND {by_state[state] if state else "1 = 1"}
        ORDER BY 7 DESC, 8 DESC, 6 DESC, 9 DESC, 10 DESC, device"""
    return list(map(_device, database.rows(sql, *values, *heard_values)))


def _device(row: tuple[Any, ...]) -> Row:
    device, seen_ms, health, settings, model, *flags = row
    states = [name for name, flag in zip(STATES, flags, strict=True) if flag]
    health, seen_s = health and msgspec.json.decode(health), seen_ms / 1_000
    if "online" in states and health and health.get("paused"):
        states.insert(states.index("online"), "paused")
    if "offline" in states and health and health["clock_synced"]:
        # What waited at the broker arrived when the collector came back, which may be long after
        # the device died. A living device would have written a later report than its last.
        written_s = datetime.fromisoformat(health["time"]).timestamp()
        seen_s = written_s if seen_s - written_s > silence_allowed_s(health) else seen_s
    return {
        "device": device,
        "states": states,
        "last_seen": timestamp(seen_s) if seen_s else None,
        "health": health,
        "settings_change": settings and msgspec.json.decode(settings),
        "model_change": model and msgspec.json.decode(model),
    }


def silence_allowed_s(health: Row | None) -> float:
    """How long the device that sent this may say nothing before it counts as offline."""
    settings = (health or {}).get("settings") or {}
    return offline_after_s(settings.get("health_interval_s", DEFAULT_HEALTH_INTERVAL_S))
