"""What the dashboard says of the devices: which need a person, and all about one."""

import math
from collections import Counter
from collections.abc import Collection
from itertools import chain

from earmark_host.fleet import health_history, queries, software, troubles
from earmark_host.fleet.database import Database
from earmark_host.fleet.heartbeat import silent_since_ms
from earmark_host.fleet.queries import Filter, Row
from earmark_host.fleet.settings_text import settings_by_name

PAGE_DEVICES = 25
_NEEDS_ATTENTION = "need attention"
_STATUSES = ("listening", "resting", "paused", "starting")
_MAX_INPUTS = 1_000


def _status(device: Row, collector_is_silent: bool) -> str:
    if "offline" in device["states"]:
        return "offline"
    if collector_is_silent or "unknown" in device["states"]:
        return "unknown"
    state = device["health"]["state"] if device["health"] else "online"
    if state in troubles.DEAF_STATES:
        return "deaf"
    return "paused" if "paused" in device["states"] else state


def _assessed(database: Database, names: list[str], collector_is_silent: bool) -> list[Row]:
    devices, old = queries.devices(database, Filter(names)), health_history.old_losses(database)
    for device in devices:
        device["status"] = status = _status(device, collector_is_silent)
        device["troubles"] = troubles.of_device(device, status, old.get(device["device"], ()))
    return devices


def _groups(device: Row) -> Collection[str]:
    """The counts and filters that it belongs to. A silent collector is not the device's fault."""
    is_troubled = bool(device["troubles"].keys() - {"unknown"})
    groups = {"all", device["status"], *device["troubles"], *[_NEEDS_ATTENTION] * is_troubled}
    groups.update(f"other {what}" for what in device["differs"])
    groups.update(f"{what} {value}" for what, value in software.of(device["health"]).items())
    return groups


def _urgency(device: Row) -> tuple[int, str]:
    worst = next(iter(device["troubles"]), None)
    return troubles.KINDS.index(worst) if worst else len(troubles.KINDS), device["device"]


def _input_names(devices: list[Row]) -> list[str]:
    reports = (each for device in devices for each in (device["health"] or {}).get("inputs", ()))
    return sorted({each["input"] for each in reports})[:_MAX_INPUTS]


def fleet(database: Database, part_of_name: str, group: str, page: int) -> Row:
    """The whole fleet's counts, and one page of the devices that were asked for."""
    silent_ms = silent_since_ms(database)
    devices = _assessed(database, [], silent_ms is not None)
    census = software.Census(device["health"] for device in devices)
    census.mark(devices)
    groups = {device["device"]: _groups(device) for device in devices}
    counts = Counter(chain.from_iterable(groups.values()))
    named = set(queries.names_like(database, part_of_name))
    found = sorted(
        (x for x in devices if x["device"] in named and group in groups[x["device"]]), key=_urgency
    )
    first = PAGE_DEVICES * (max(min(page, math.ceil(len(found) / PAGE_DEVICES)), 1) - 1)
    return {
        "silent_since_ms": silent_ms,
        "troubles": [(kind, counts[kind]) for kind in troubles.KINDS],
        "groups": [(name, counts[name]) for name in ("all", _NEEDS_ATTENTION, *_STATUSES)],
        "software": census.summary(),
        "devices": found[first : first + PAGE_DEVICES],
        "first": first,
        "page": first // PAGE_DEVICES + 1,
        "total": len(found),
        "inputs": _input_names(devices),
        "malformed": queries.malformed_count(database),
    }


def one_device(database: Database, name: str) -> Row:
    """Its `device` is None if there is none of that name."""
    silent_ms = silent_since_ms(database)
    found = _assessed(database, [name], silent_ms is not None)
    if not found:
        return {"silent_since_ms": silent_ms, "device": None}
    health = found[0]["health"]
    software.Census.of_fleet(database).mark(found)
    return found[0] | {
        "silent_since_ms": silent_ms,
        "inputs": _input_names(found),
        "settings": list(settings_by_name(health and health.get("settings")).items()),
        "week": health_history.week_of(database, name, queries.silence_allowed_s(health)),
    }
