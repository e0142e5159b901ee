"""Which version and model each device runs, and which devices differ from the rest."""

from collections import Counter
from collections.abc import Iterable
from typing import Self, TypedDict

import msgspec

from earmark_host.fleet.database import Database
from earmark_host.fleet.queries import Row

_FIELDS = {"version": "version", "model": "model_sha256"}  # by what each tells apart
_MAX_LISTED = 20


class _Software(TypedDict, total=False):
    """The part of a report that is needed here, which is much quicker to decode."""

    version: str
    model: str
    model_sha256: str


def of(health: Row | None) -> dict[str, str]:
    """Returns a device's `version` and `model`, less what it has not reported."""
    version, hashes = ((health or {}).get(field, "") for field in _FIELDS.values())
    # The order of a device's models makes no difference.
    found = {"version": version, "model": ",".join(sorted(set(hashes.replace(",", " ").split())))}
    return {what: value for what, value in found.items() if value}


class Census:
    """Counts what the devices last reported, whether or not they are online."""

    def __init__(self, reports: Iterable[Row | None]) -> None:
        self._counts = {what: Counter[str]() for what in _FIELDS}
        self._model_names: dict[str, str] = {}
        for health in filter(None, reports):
            for what, value in of(health).items():
                self._counts[what][value] += 1
                if what == "model":
                    self._model_names.setdefault(value, health["model"])
        self._usual = {what: _most_common(counts) for what, counts in self._counts.items()}

    @classmethod
    def of_fleet(cls, database: Database) -> Self:
        rows = database.rows("SELECT health FROM devices WHERE health IS NOT NULL")
        return cls(dict(msgspec.json.decode(health, type=_Software)) for (health,) in rows)

    def mark(self, devices: Iterable[Row]) -> None:
        """Gives each device `differs`, which lists `version`, `model`, both or neither."""
        for device in devices:
            own = of(device["health"])
            device["differs"] = [what for what in own if own[what] != self._usual[what]]

    def summary(self) -> Row:
        """For versions and for models, returns the commonest, and how many devices differ."""
        return {
            what: {
                "values": [
                    {"value": value, "name": self._model_names.get(value), "devices": devices}
                    for value, devices in sorted(counts.items(), key=lambda x: (-x[1], x[0]))
                ][:_MAX_LISTED],
                "differing": counts.total() - counts[self._usual[what] or ""],
            }
            for what, counts in self._counts.items()
        }


def _most_common(counts: Counter[str]) -> str | None:
    """In a tie none is the usual one, and so all the devices differ."""
    top = counts.most_common(2)
    return top[0][0] if len(top) == 1 or (top and top[0][1] > top[1][1]) else None
