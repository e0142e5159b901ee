"""The time that each class was active, from the history. SQLite does the sums, since a hundred
thousand rows would each contend for Python's lock."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

from earmark.delivery.history import IS_COUNTED, LABEL, SLOT_MS, History
from earmark.support.clock import unix_s
from earmark.web.activity import seconds_active
from earmark.web.device.events import Filter

_Rows = list[tuple[Any, ...]]


def activity(history: History, wanted: Filter, edges_ms: Sequence[int]) -> dict[str, list[float]]:
    """By label, between each edge and the next."""
    where, values = wanted.where()
    if wanted.shown not in ("held", "wrong"):
        where += f" AND {IS_COUNTED}"
    select = f"SELECT {LABEL}, onset_ms, COALESCE(offset_ms, {round(1_000 * unix_s())})"
    is_plain = replace(wanted, label="", input="") == Filter("all")
    if is_plain and not any(edge_ms % SLOT_MS for edge_ms in edges_ms):
        with history.transaction() as database:
            sql = f"{select} FROM events WHERE slot IS NULL AND onset_ms < ? AND {where}"
            spans = database.execute(sql, [edges_ms[-1], *values]).fetchall()
        sums = _kept_sums(history, wanted, edges_ms)
    else:
        spans, sums = _scanned(history, select, where, values, edges_ms)
    seconds = seconds_active(spans, edges_ms)
    for bar, label, total_ms in sums:
        seconds.setdefault(label, [0.0] * (len(edges_ms) - 1))[bar] += total_ms / 1_000
    return seconds


def _kept_sums(history: History, wanted: Filter, edges_ms: Sequence[int]) -> _Rows:
    """Each is a bar's number, a label and milliseconds."""
    sql = """SELECT ?3, label, SUM(ms) FROM active WHERE slot >= ?1 AND slot < ?2
        AND ?4 IN ('', label) AND ?5 IN ('', input) GROUP BY label"""
    bars = enumerate(pairwise(edge_ms // SLOT_MS for edge_ms in edges_ms))
    with history.transaction() as database:
        return [
            row
            for bar, slots in bars
            for row in database.execute(sql, [*slots, bar, wanted.label, wanted.input])
        ]


def _scanned(
    history: History, select: str, where: str, values: list[object], edges_ms: Sequence[int]
) -> tuple[_Rows, _Rows]:
    """The events that cross an edge, and the sums of the rest."""
    begun = f"FROM events WHERE onset_ms >= ? AND onset_ms < ? AND {where}"
    crossing = f"{select} {begun} AND (offset_ms > ? OR offset_ms IS NULL)"
    within = f"SELECT {LABEL}, SUM(offset_ms - onset_ms) {begun} AND offset_ms <= ? GROUP BY 1"
    spans, sums = _Rows(), _Rows()
    for bar, (start_ms, stop_ms) in enumerate(pairwise([-(2**62), *edges_ms]), start=-1):
        limits = [start_ms, stop_ms, *values, stop_ms]
        with history.transaction() as database:
            spans += database.execute(crossing, limits).fetchall()
            sums += [(bar, *row) for row in database.execute(within, limits)] if bar >= 0 else []
    return spans, sums
