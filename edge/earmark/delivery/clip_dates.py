"""Keeps clips' ages true when the clock is set.

A clip's age is that of its file. A Pi has no clock of its own, so it can start weeks behind, and
what it saves then would look weeks old once NTP has answered.
"""

import contextlib
from collections.abc import Collection
from pathlib import Path

import msgspec

from earmark.errors import DeliveryError
from earmark.support.clock import ClockReading
from earmark.support.files import write_atomically

FILE_NAME = "clip-dates.json"
FORMAT_VERSION = 1
_LEAST_STEP_S = 60.0


class _Record(msgspec.Struct, frozen=True):
    """On disk while any clip is dated by `clock`, which was not synchronized."""

    clock: ClockReading
    trusted: frozenset[str]  # the clips that were there before, which are fewer to write
    format_version: int = FORMAT_VERSION


class ClipDates:
    """Knows which clips were dated by which clock."""

    def __init__(self, state_dir: Path, clock: ClockReading) -> None:
        self._path = state_dir / FILE_NAME
        self._clock = clock
        self._saved_here: set[str] = set()
        self._trusted: frozenset[str] | None = None
        with contextlib.suppress(OSError, msgspec.MsgspecError):
            record = msgspec.json.decode(self._path.read_bytes(), type=_Record)
            self._clock, self._trusted = record.clock, record.trusted

    def corrections(self, dates_unix_s: dict[str, float], now: ClockReading) -> dict[str, float]:
        """The true dates of the clips that have wrong ones. Call `settle` once they are applied."""
        doubted = {
            name: unix_s
            for name, unix_s in dates_unix_s.items()
            if name in self._saved_here or (self._trusted is not None and name not in self._trusted)
        }
        if now.boot_id == self._clock.boot_id:
            step_s = now.boot_unix_s - self._clock.boot_unix_s
        elif now.synced and doubted:
            # How long the device was off is unknown, so that time does not count.
            step_s = now.boot_unix_s - max(doubted.values())
        else:
            step_s = 0
        if abs(step_s) < _LEAST_STEP_S:
            return {}
        return {name: unix_s + step_s for name, unix_s in doubted.items()}

    def settle(self, names: Collection[str], now: ClockReading) -> None:
        """The clips that are left all agree with this clock."""
        before, self._clock = self._clock, now
        self._saved_here.intersection_update(names)
        if self._trusted is None:
            return
        if now.synced:
            self._trusted = None
            with contextlib.suppress(OSError):
                self._path.unlink()
        elif (
            now.boot_id != before.boot_id
            or abs(now.boot_unix_s - before.boot_unix_s) >= _LEAST_STEP_S
        ):
            self._write(self._trusted)

    def expect(self, name: str, names_before: Collection[str]) -> None:
        """A clip is about to be saved."""
        self._saved_here.add(name)
        if self._trusted is None and not self._clock.synced:
            self._trusted = frozenset(names_before)
            self._write(self._trusted)

    def _write(self, trusted: frozenset[str]) -> None:
        # On a full disk, this run still has it in memory.
        with contextlib.suppress(DeliveryError):
            write_atomically(self._path, msgspec.json.encode(_Record(self._clock, trusted)))
