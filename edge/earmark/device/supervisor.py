"""Gives each input a thread, and looks after them from the main thread."""

import threading
from collections.abc import Sequence

from earmark.delivery.dispatcher import Dispatcher
from earmark.device.listener import INPUT_FAULTS, Listener
from earmark.device.systemd import Systemd
from earmark.errors import EarmarkError
from earmark.support.clock import uptime_s
from earmark.support.stop import Stop

_STOP_TIMEOUT_S = 10.0
# The installer reads this, to tell whether an upgrade has cut the device off.
_OFFLINE = "Not connected to the broker"
_OFFLINE_CHECK_S = 2.0


class Supervisor:
    """Tells systemd how the listeners are, and stops them.

    It wakes only for a watchdog, or to tell systemd that a missing connection is back.
    """

    def __init__(
        self, listeners: Sequence[Listener], dispatcher: Dispatcher, systemd: Systemd, stop: Stop
    ) -> None:
        self._listeners, self._dispatcher = listeners, dispatcher
        self._systemd, self._stop = systemd, stop
        self._running = set(listeners)
        self._failures: list[BaseException] = []  # these stop every input
        self._input_faults: list[EarmarkError] = []
        self._status, self._blocks_heard = "", 0

    def run(self) -> EarmarkError | None:
        """Listen until every input has ended, or a stop is requested. Return the first fault."""
        for listener in self._listeners:
            threading.Thread(
                target=self._listen, args=[listener], name="input", daemon=True
            ).start()
        try:
            while self._running and not (self._stop.requested or self._failures):
                is_shown = self._systemd.present and self._status.endswith(_OFFLINE)
                self._stop.wait(_OFFLINE_CHECK_S if is_shown else self._systemd.feed_every_s)
                self._tell_systemd()
                self._dispatcher.raise_if_failed()
        finally:
            self._stop_listeners()
            self._tell_systemd()
        if self._failures:
            raise self._failures[0]
        return self._input_faults[0] if self._input_faults else None

    def _listen(self, listener: Listener) -> None:
        try:
            listener.run(on_status=self._stop.wake)
        except INPUT_FAULTS as error:
            self._input_faults.append(error)
        except BaseException as error:
            self._failures.append(error)
        finally:
            self._running.discard(listener)
            self._stop.wake()

    def _stop_listeners(self) -> None:
        """One that is still opening its input has no event to end, and nothing can interrupt it."""
        for listener in self._listeners:
            listener.stop()
        deadline_s = uptime_s() + _STOP_TIMEOUT_S
        while (
            any(x.is_listening for x in self._listeners) and (left_s := deadline_s - uptime_s()) > 0
        ):
            self._stop.wait(left_s)

    def _tell_systemd(self) -> None:
        status = " ".join("; ".join(filter(None, (x.status for x in self._listeners))).split())
        if status and self._dispatcher.backlog().is_offline:
            status += f"; {_OFFLINE}"
        if status != self._status:
            self._status = status
            # Ready even with a fault, or a device with no microphone would hold up the boot.
            self._systemd.notify(f"READY=1\nSTATUS={status}")
        heard = sum(listener.health.blocks_heard for listener in self._listeners)
        if heard > self._blocks_heard:
            self._blocks_heard = heard
            self._systemd.feed_watchdog()
