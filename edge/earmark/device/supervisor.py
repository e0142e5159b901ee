"""Gives each input a thread, and looks after them from the main thread."""

import threading
from collections.abc import Sequence
from typing import TYPE_CHECKING

from earmark.delivery.worker import DeliveryWorker
from earmark.device.listener import INPUT_FAULTS, Listener
from earmark.device.setup import LoadedConfig
from earmark.device.systemd import Systemd
from earmark.errors import EarmarkError, ModelError
from earmark.messages.settings import EffectiveSettings, effective_settings
from earmark.support.clock import uptime_s
from earmark.support.stop import Stop

if TYPE_CHECKING:
    from earmark.remote.changes import Changes

_TICK_S = 0.1
_STOP_TIMEOUT_S = 10.0


class Supervisor:
    """Hands the listeners new detectors, tells systemd how they are, and stops them."""

    def __init__(
        self,
        listeners: Sequence[Listener],
        loaded: LoadedConfig,
        worker: DeliveryWorker,
        systemd: Systemd,
        changes: "Changes[LoadedConfig] | None",
    ) -> None:
        self._listeners, self._worker = listeners, worker
        self._systemd, self._changes = systemd, changes
        self._handed_out, self._earlier_config = loaded, loaded.config
        self._lock = threading.Lock()  # for handing out
        self._news = threading.Event()
        self._running = set(listeners)
        self._failures: list[BaseException] = []  # these stop every input
        self._input_faults: list[EarmarkError] = []
        self._status, self._blocks_heard = "", 0
        self._listened_s = [0.0] * len(listeners)

    def run(self, stop: Stop) -> EarmarkError | None:
        """Until every input has ended, or a stop is requested. Returns the first input's fault."""
        for listener in self._listeners:
            threading.Thread(
                target=self._listen, args=[listener], name="input", daemon=True
            ).start()
        try:
            while self._running and not (stop.requested or self._failures):
                self._news.wait(_TICK_S)
                self._news.clear()
                self._tick()
                self._worker.raise_if_failed()
        finally:
            self._stop_listeners()
            self._tick()
        if self._failures:
            raise self._failures[0]
        return self._input_faults[0] if self._input_faults else None

    @property
    def loaded(self) -> LoadedConfig:
        """The config that the inputs run, or are about to."""
        return self._handed_out

    def switch_to(self, loaded: LoadedConfig) -> None:
        """From any thread, on a device that takes no remote changes."""
        with self._lock:
            self._hand_out(loaded)

    def effective_settings(self) -> EffectiveSettings:
        """New ones count from when the first input has taken them."""
        is_waiting = all(listener.has_offer for listener in self._listeners)
        config = self._earlier_config if is_waiting else self._handed_out.config
        rejected = self._changes.rejected_settings() if self._changes else {}
        return effective_settings(config, rejected)

    def _listen(self, listener: Listener) -> None:
        try:
            listener.run(self._recover)
        except INPUT_FAULTS as error:
            self._input_faults.append(error)
        except BaseException as error:
            self._failures.append(error)
        finally:
            self._running.discard(listener)
            self._news.set()

    def _stop_listeners(self) -> None:
        """One that is still opening its input has no event to end, and nothing can interrupt it."""
        for listener in self._listeners:
            listener.stop()
        deadline_s = uptime_s() + _STOP_TIMEOUT_S
        while any(each.is_listening for each in self._listeners) and uptime_s() < deadline_s:
            self._news.wait(_TICK_S)
            self._news.clear()

    def _tick(self) -> None:
        self._tell_systemd()
        if not (changes := self._changes):
            return
        before_s = self._listened_s
        self._listened_s = [each.health.listened_s for each in self._listeners]
        changes.note_listening(
            max(now_s - then_s for now_s, then_s in zip(self._listened_s, before_s, strict=True)),
            is_idle=all(each.health.is_idle for each in self._listeners),
        )
        with self._lock:
            if offer := changes.offer:
                self._hand_out(offer)
                if not any(listener.has_offer for listener in self._listeners):
                    changes.take()

    def _tell_systemd(self) -> None:
        status = " ".join("; ".join(filter(None, (x.status for x in self._listeners))).split())
        if status != self._status:
            self._status = status
            # Ready even with a fault, or a device with no microphone would hold up the boot.
            self._systemd.notify(f"READY=1\nSTATUS={status}")
        heard = sum(listener.health.blocks_heard for listener in self._listeners)
        if heard > self._blocks_heard:
            self._blocks_heard = heard
            self._systemd.feed_watchdog()

    def _recover(self, listener: Listener, error: ModelError) -> None:
        """On the thread of a listener whose model has failed."""
        if not self._changes:
            raise error
        with self._lock:
            while not listener.has_offer:
                self._hand_out(self._changes.fall_back(error))

    def _hand_out(self, loaded: LoadedConfig) -> None:
        if loaded is not self._handed_out:
            self._earlier_config, self._handed_out = self._handed_out.config, loaded
            self._worker.relabel(loaded.classes)
            self._worker.choose(loaded.alerts.classes, loaded.clips.send)
            for listener, detectors in zip(self._listeners, loaded.detector_sets, strict=True):
                listener.offer(detectors)
