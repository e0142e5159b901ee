"""The device's one account of the events, clips, alerts and audio that it has dropped.

Each loss is counted, and is a problem in health for an hour. Both outlive a restart. The hour is
stored by the system clock, since the next run reads it before GPS can have given the time.
"""

import contextlib
import logging
import os
import threading
import time
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Literal, NamedTuple

import msgspec

from earmark.delivery.sinks import Backlog
from earmark.errors import DeliveryError
from earmark.messages.health import LOSS_IS_A_PROBLEM_S
from earmark.support.clock import read_clock, uptime_s

_log = logging.getLogger(__name__)

FILE_NAME = "losses.json"
FORMAT_VERSION = 1
# The file is overwritten in place, which needs no room. It is one sector, and so cannot be half
# written, unless more than four inputs have lost audio.
_FILE_BYTES = 512
_SAVE_OUTAGE_EVERY_S = 30.0  # its length grows all the time, and a card wears out

Kind = Literal["events", "clips", "alerts"]
_PROBLEMS: dict[Kind, str] = {
    "events": "Events were dropped ({} so far). Check the disk, the broker and the collector.",
    "clips": "Clips were dropped ({} so far). Check the disk, the broker and the host.",
    "alerts": "Alerts were dropped ({} so far). Check alerts.url and alerts.command.",
}


class LostAudio(NamedTuple):
    """What one input has lost. During an outage, `away_at_s` is the uptime that it counts up to."""

    overruns: int = 0
    length_s: float = 0.0
    away_at_s: float | None = None


class _Record(msgspec.Struct, frozen=True):
    """The contents of the file."""

    format_version: int = FORMAT_VERSION
    lost: dict[Kind, int] = {}
    unsaved: dict[Kind, int] = {}  # held only in memory, and so lost if the next run reads this
    problem_until_unix_s: dict[Kind, int] = {}
    audio: dict[str, tuple[LostAudio, int]] = {}  # by input, with the Unix time its problem ends
    boot_id: str = ""


def _load(path: Path) -> _Record | None:
    try:
        record = msgspec.json.decode(path.read_bytes(), type=_Record)
    except FileNotFoundError:
        return None
    except (OSError, ValueError) as error:
        _log.warning("Cannot read %s, so losses are counted afresh: %s", path, error)
        return None
    if record.format_version > FORMAT_VERSION:
        raise DeliveryError(
            f"{path} has format {record.format_version}, and this Earmark reads {FORMAT_VERSION}",
            "Upgrade Earmark, or use another --state-dir.",
        )
    return record


def unsaved_in(backlog: Backlog) -> Counter[Kind]:
    unsaved: dict[Kind, int] = {
        "events": backlog.events_unsaved,
        "clips": backlog.clips_unsaved,
        "alerts": backlog.alerts_unsaved,
    }
    return +Counter(unsaved)


class Losses:
    """Adds this run's losses to those of earlier runs. Without a state folder it has only these."""

    def __init__(self, state_dir: Path | None) -> None:
        self._path = state_dir / FILE_NAME if state_dir else None
        self._saved = _load(self._path) if self._path else None
        record = self._saved or _Record()
        self._lock = threading.Lock()
        self._earlier = Counter(record.lost) + Counter(record.unsaved)
        self._totals = Counter(record.lost)
        self._problem_until_unix_s = dict(record.problem_until_unix_s)
        self._problem_until_s = {
            kind: uptime_s() + min(until_unix_s - time.time(), LOSS_IS_A_PROBLEM_S)
            for kind, until_unix_s in record.problem_until_unix_s.items()
        }
        self._boot_id, self._audio_due_s = read_clock().boot_id, 0.0
        is_same_boot = record.boot_id == self._boot_id
        self._audio = {
            name: (lost if is_same_boot else lost._replace(away_at_s=None), until_unix_s)
            for name, (lost, until_unix_s) in record.audio.items()
        }
        self._audio_to_save = dict(self._audio)
        self._audio_problem_until_s = {
            name: uptime_s() + min(until_unix_s - time.time(), LOSS_IS_A_PROBLEM_S)
            for name, (_, until_unix_s) in record.audio.items()
        }

    def lost_audio(self, input_name: str) -> LostAudio:
        with self._lock:
            return self._audio.get(input_name, (LostAudio(), 0))[0]

    def note_audio(self, input_name: str, lost: LostAudio, is_last: bool) -> bool:
        """Take an input's totals, from any thread. Return whether its losses are a problem now."""
        with self._lock:
            before, until_unix_s = self._audio.get(input_name, (LostAudio(), 0))
            if lost.overruns > before.overruns or lost.length_s > before.length_s:
                self._audio_problem_until_s[input_name] = uptime_s() + LOSS_IS_A_PROBLEM_S
                until_unix_s = round(time.time() + LOSS_IS_A_PROBLEM_S)
            if lost != before:
                self._audio[input_name] = (lost, until_unix_s)
                goes_on = before.away_at_s and lost.away_at_s and before.overruns == lost.overruns
                if is_last or not goes_on or uptime_s() >= self._audio_due_s:
                    self._audio_to_save = dict(self._audio)
                    self._audio_due_s = uptime_s() + _SAVE_OUTAGE_EVERY_S
            return uptime_s() < self._audio_problem_until_s.get(input_name, 0.0)

    def include_old(self, kind: Kind, count: int) -> None:
        """Make sure that the total holds what a store has counted itself in earlier runs."""
        with self._lock:
            if (missing := count - self._earlier[kind]) > 0:
                self._earlier[kind] += missing
                self._totals[kind] += missing

    def added_to(self, backlog: Backlog) -> Backlog:
        """Give this run's backlog the counts of all runs, and their problems, on any thread."""
        this_run: dict[Kind, int] = {
            "events": backlog.events_lost,
            "clips": backlog.clips_lost,
            "alerts": backlog.alerts_lost,
        }
        with self._lock:
            totals = self._earlier + Counter(this_run)
            for kind in totals - self._totals:
                self._problem_until_s[kind] = uptime_s() + LOSS_IS_A_PROBLEM_S
                self._problem_until_unix_s[kind] = round(time.time() + LOSS_IS_A_PROBLEM_S)
            self._totals |= totals
            problems = (_PROBLEMS[kind].format(self._totals[kind]) for kind in self._recent())
            return replace(
                backlog,
                events_lost=self._totals["events"],
                clips_lost=self._totals["clips"],
                alerts_lost=self._totals["alerts"],
                problems=(*backlog.problems, *problems),
            )

    def _prolong_problems(self) -> None:
        """Start their hour again, since nobody can read the health of a device that is offline."""
        for kind in self._recent():
            self._problem_until_s[kind] = uptime_s() + LOSS_IS_A_PROBLEM_S
        for name, until_s in self._audio_problem_until_s.items():
            if uptime_s() < until_s:
                self._audio_problem_until_s[name] = uptime_s() + LOSS_IS_A_PROBLEM_S

    def _recent(self) -> list[Kind]:
        return [kind for kind, until_s in self._problem_until_s.items() if uptime_s() < until_s]

    def save(self, backlog: Backlog) -> None:
        """Write the file if anything has changed. After a failure the next call tries again."""
        with self._lock:
            if backlog.is_offline:
                self._prolong_problems()
            record = _Record(
                lost=dict(self._totals),
                unsaved=dict(unsaved_in(backlog)),
                problem_until_unix_s=dict(self._problem_until_unix_s),
                audio=self._audio_to_save,
                boot_id=self._boot_id if self._audio_to_save else "",
            )
        if self._path and record != self._saved:
            with contextlib.suppress(OSError):
                self._path.touch()
                with self._path.open("r+b") as file:
                    file.write(msgspec.json.encode(record).ljust(_FILE_BYTES))
                    file.truncate()
                    os.fsync(file.fileno())
                self._saved = record
