"""Runs the user's command when a chosen sound starts. It needs no network."""

import contextlib
import logging
import os
import queue
import shutil
import signal
import subprocess
import threading

import msgspec

from earmark.config.schema import WEB_TOKEN_VARIABLE, AlertsConfig
from earmark.delivery.sinks import Backlog, Selection, Sink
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
_FIELDS = ("id", "device", "label", "score", "onset", "model", "input", "scientific_name")
_STDERR_FD = 2


def check_alerts(config: AlertsConfig) -> None:
    if config.url:
        from earmark.delivery.webhook import Target

        Target(config)
    if config.command and not shutil.which(config.command[0]):
        raise SettingError(
            f"The alert command {config.command[0]!r} is not an executable program",
            'Give the program and each argument apart, as in ["aplay", "buzz.wav"]. '
            "No shell runs it.",
        )


class Alerts(Sink):
    """Runs the command on threads of its own, so that neither waits for the other or the disk."""

    is_immediate = True

    def __init__(self, config: AlertsConfig, device: str) -> None:
        self._config, self._classes, self._device = config, set(config.classes), device
        self._waiting: queue.Queue[EventMessage] = queue.Queue(MAX_WAITING)
        self._running: set[int] = set()
        self._overflowing = self._is_finished = False
        self._lock = threading.Lock()
        for _ in range(MAX_RUNNING if config.command else 0):
            threading.Thread(target=self._work, name="alerts", daemon=True).start()

    def select(self, selection: Selection) -> None:
        self._classes.update(selection.alerted)

    def put(self, event: Detection) -> None:
        is_chosen = not self._classes or event.label in self._classes
        if not (self._config.command and event.is_start and is_chosen):
            return
        try:
            self._waiting.put_nowait(event.to_message(self._device))
            self._overflowing = False
        except queue.Full:
            if not self._overflowing:
                _log.warning("The alert command is too slow, so some alerts are skipped")
            self._overflowing = True
            self._count_lost(1)

    def _count_lost(self, count: int) -> None:
        with self._lock:
            self.backlog = Backlog(alerts_lost=self.backlog.alerts_lost + count)

    def _work(self) -> None:
        while True:
            start = self._waiting.get()
            try:
                self._run(start)
            except (OSError, ValueError) as error:
                _log.warning("Cannot run the alert command: %s", error)
                self._count_lost(1)
            finally:
                self._waiting.task_done()

    def _run(self, start: EventMessage) -> None:
        environment = {k: v for k, v in os.environ.items() if k not in _PRIVATE_VARIABLES}
        for field in _FIELDS:
            value = getattr(start, field)
            environment[f"EARMARK_{field.upper()}"] = "" if value is msgspec.UNSET else str(value)
        environment["EARMARK_EVENT"] = msgspec.json.encode(start).decode()
        # Standard input may be the audio, and standard output carries the events.
        with subprocess.Popen(
            self._config.command,
            env=environment,
            stdin=subprocess.DEVNULL,
            stdout=_STDERR_FD,
            start_new_session=True,
        ) as process:
            self._running.add(process.pid)
            try:
                if (status := process.wait(self._config.timeout_s)) and not self._is_finished:
                    _log.warning("The alert command exited with status %d", status)
                    self._count_lost(1)
            except subprocess.TimeoutExpired:
                _log.warning("The alert command ran for over %g s", self._config.timeout_s)
                _kill_group(process.pid)
                self._count_lost(1)
            finally:
                self._running.discard(process.pid)

    def finish(self, patience_s: float | None) -> None:
        """Let the commands run for so long, or for their timeout, and then end them."""
        deadline_s = uptime_s() + (patience_s or self._config.timeout_s)
        with self._waiting.all_tasks_done:
            while self._waiting.unfinished_tasks and uptime_s() < deadline_s:
                self._waiting.all_tasks_done.wait(0.05)
            if skipped := len(self._waiting.queue):
                _log.warning("The alert command was not run for %d alerts", skipped)
                self._count_lost(skipped)
            self._waiting.queue.clear()
        self._is_finished = True
        for pid in list(self._running):
            _kill_group(pid)


def _kill_group(pid: int) -> None:
    with contextlib.suppress(OSError):
        os.killpg(pid, signal.SIGKILL)
