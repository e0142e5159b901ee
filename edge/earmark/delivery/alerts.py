"""Runs the user's command when a chosen sound starts or ends. It needs no network."""

import contextlib
import logging
import math
import os
import shutil
import signal
import subprocess
import threading

import msgspec
from msgspec.structs import replace

from earmark.config.schema import WEB_TOKEN_VARIABLE, AlertsConfig
from earmark.delivery.alert_choice import AlertChoice
from earmark.delivery.sinks import Backlog, HeardUntil, Selection, Sink
from earmark.detection import Detection
from earmark.errors import SettingError
from earmark.messages.event import EventMessage
from earmark.mqtt.broker import PASSWORD_VARIABLE
from earmark.support.clock import uptime_s

_log = logging.getLogger(__name__)

MAX_RUNNING, MAX_WAITING = 4, 16
_PRIVATE_VARIABLES = (
    PASSWORD_VARIABLE,
    WEB_TOKEN_VARIABLE,
    "NOTIFY_SOCKET",
    "WATCHDOG_USEC",
    "WATCHDOG_PID",
)
_FIELDS = (
    *("id", "phase", "device", "label", "score", "onset", "offset", "model", "input"),
    *("scientific_name", "bearing_deg", "side", "latitude", "longitude"),
    *("level_dbfs", "leq_dba", "max_dba"),
)
_LAST_ENDS_S = 5.0  # how long a stop waits for the commands of ends, which switch things off
_STDERR_FD = 2


def check_command(config: AlertsConfig) -> None:
    if config.command and not shutil.which(config.command[0]):
        raise SettingError(
            f"The alert command {config.command[0]!r} is not an executable program",
            'Give the program and each argument apart, as in ["aplay", "buzz.wav"]. '
            "No shell runs it.",
        )


class Alerts(Sink):
    """Runs the command on threads of its own, so that neither waits for the other or the disk.

    Where it runs on both phases, an end is never skipped once its start has been taken, and the
    commands of one class on one input run in turn. So no "off" can overtake an "on".
    """

    is_immediate = True
    takes_held_back = True  # so that no end is missed

    def __init__(self, choice: AlertChoice, device: str) -> None:
        config = choice.config
        self._choice, self._config, self._device = choice, config, device
        self._cool_s: dict[tuple[str | None, str], float] = {}  # when each cooldown is over
        self._is_paired = len(set(config.command_on)) == 2
        self._waiting: list[Detection] = []
        self._unended: dict[str, Detection] = {}  # the starts that are owed an end
        self._running: dict[object, Detection] = {}  # by `_turn`
        self._pids: dict[tuple[str, bool], int] = {}  # by the event's id and `is_start`
        self._killed: set[tuple[str, bool]] = set()
        self._overflowing = self._is_finishing = False
        self._news = threading.Condition()
        for _ in range(MAX_RUNNING):
            threading.Thread(target=self._run_commands, name="alerts", daemon=True).start()

    def select(self, selection: Selection) -> None:
        with self._news:
            self._choice.widen(selection.alerts)

    def put(self, event: Detection) -> None:
        with self._news:
            is_taken = not event.is_held_back and self._choice.takes(event)
            was_overflowing = self._overflowing
            if self._is_paired and not event.is_start:
                if self._unended.pop(event.id, None):
                    self._queue(event)
            elif is_taken:
                self._offer(event)
        if self._overflowing and not was_overflowing:
            _log.warning("The alert command is too slow, so some alerts are skipped")

    def work(self, heard_until: HeardUntil) -> None:
        with self._news:
            for start in self._choice.take_early(heard_until):
                self._offer(start)

    def _offer(self, event: Detection) -> None:
        if (
            ("start" if event.is_start else "end") not in self._config.command_on
            or event.onset_s < self._cool_s.get((event.input, event.label), -math.inf)
            or self._is_finishing
        ):
            return
        waiting = sum(each.is_start == event.is_start for each in self._waiting)
        self._overflowing = waiting >= MAX_WAITING
        if self._overflowing:
            self._count_lost(1)
            return
        if cooldown_s := self._config.cooldown_s:
            self._cool_s[event.input, event.label] = event.onset_s + cooldown_s
        self._queue(event)

    def _queue(self, event: Detection) -> None:
        if self._is_paired and event.is_start:
            self._unended[event.id] = event
        self._waiting.append(event)
        self._news.notify_all()

    def _count_lost(self, count: int) -> None:
        with self._news:
            self.backlog = Backlog(alerts_lost=self.backlog.alerts_lost + count)

    def _note_failure(self, event: Detection) -> None:
        """A command that has failed starts no cooldown."""
        with self._news:
            self._cool_s.pop((event.input, event.label), None)
            self._count_lost(1)

    def _turn(self, event: Detection) -> object:
        """The commands of events that have the same turn never run at once."""
        return (event.input, event.label) if self._is_paired else event.id

    def _next(self) -> Detection | None:
        return next((x for x in self._waiting if self._turn(x) not in self._running), None)

    def _run_commands(self) -> None:
        while True:
            with self._news:
                while not (event := self._next()):
                    self._news.wait()
                self._waiting.remove(event)
                self._running[self._turn(event)] = event
            try:
                self._run(event)
            except (OSError, ValueError) as error:
                _log.warning("Cannot run the alert command: %s", error)
                self._note_failure(event)
            finally:
                with self._news:
                    del self._running[self._turn(event)]
                    self._news.notify_all()

    def _run(self, event: Detection) -> None:
        key = (event.id, event.is_start)
        # Standard input may be the audio, and standard output carries the events.
        with subprocess.Popen(
            self._config.command,
            env=_environment(event.to_message(self._device)),
            stdin=subprocess.DEVNULL,
            stdout=_STDERR_FD,
            start_new_session=True,
        ) as process:
            with self._news:
                self._pids[key] = process.pid
                if key in self._killed:
                    _kill_group(process.pid)
            try:
                if (status := process.wait(self._config.timeout_s)) and key not in self._killed:
                    _log.warning("The alert command exited with status %d", status)
                    self._note_failure(event)
            except subprocess.TimeoutExpired:
                _log.warning("The alert command ran for over %g s", self._config.timeout_s)
                _kill_group(process.pid)
                self._count_lost(1)
            finally:
                del self._pids[key]

    def finish(self, patience_s: float | None) -> None:
        """Let the commands run for so long, or for their timeout, and then end them.

        The ends of the starts that did run then get a little longer.
        """
        with self._news:
            self._is_finishing = True
            while self._unended:  # their input hangs
                _, start = self._unended.popitem()
                self._queue(replace(start, offset_s=max(uptime_s(), start.onset_s)))
            self._wait_until_idle(patience_s or self._config.timeout_s)
            unstarted = {each.id for each in self._waiting if each.is_start}
            self._waiting = [each for each in self._waiting if each.id not in unstarted]
            self._kill([each for each in self._running.values() if each.is_start])
            if "end" in self._config.command_on:
                self._wait_until_idle(_LAST_ENDS_S)
            skipped, self._waiting = len(unstarted) + len(self._waiting), []
            self._kill(list(self._running.values()))
        if skipped:
            _log.warning("The alert command was not run for %d alerts", skipped)
            self._count_lost(skipped)

    def _wait_until_idle(self, timeout_s: float) -> None:
        self._news.wait_for(lambda: not (self._waiting or self._running), timeout_s)

    def _kill(self, events: list[Detection]) -> None:
        for key in ((each.id, each.is_start) for each in events):
            self._killed.add(key)
            if pid := self._pids.get(key):
                _kill_group(pid)


def _environment(message: EventMessage) -> dict[str, str]:
    environment = {k: v for k, v in os.environ.items() if k not in _PRIVATE_VARIABLES}
    for field in _FIELDS:
        value = getattr(message, field)
        is_absent = value is None or value is msgspec.UNSET
        environment[f"EARMARK_{field.upper()}"] = "" if is_absent else str(value)
    return environment | {"EARMARK_EVENT": msgspec.json.encode(message).decode()}


def _kill_group(pid: int) -> None:
    with contextlib.suppress(OSError):
        os.killpg(pid, signal.SIGKILL)
