"""The audio loop. It opens a microphone or a stream again for as long as it takes."""

import logging
import threading
from collections.abc import Callable
from contextlib import closing
from functools import partial

from earmark.audio.address import is_live
from earmark.audio.source import STALL_S, Gathering, Source
from earmark.delivery.dispatcher import Dispatcher
from earmark.detectors.loading import describe
from earmark.device.input_health import InputHealth
from earmark.device.session import Session
from earmark.device.setup import DeviceSetup
from earmark.device.speech_guard import guard_detector
from earmark.errors import AcceleratorError, AudioError, EarmarkError, ModelError, SettingError
from earmark.settings.owner import SettingsOwner
from earmark.settings.snapshot import DetectorSet, LoadedConfig
from earmark.support.backoff import Backoff
from earmark.support.clock import uptime_s

_log = logging.getLogger(__name__)

# New detectors wait this long for open events to end, since they would cut them in two.
_SWITCH_PATIENCE_S = 5.0

# After a model has worked for this long, its earlier failures no longer lengthen the wait.
_RECOVERED_AFTER_S = 600.0
_RELOADING = "Loading its models again, while the other inputs go on."

# These end one input, and leave the others alone.
INPUT_FAULTS = (AudioError, SettingError, ModelError, AcceleratorError)


class Listener:
    """Runs a session for each opening of one input. Other threads may `offer` and `stop`."""

    def __init__(
        self,
        number: int,
        setup: DeviceSetup,
        settings: SettingsOwner,
        dispatcher: Dispatcher,
        health: InputHealth,
        is_unattended: bool,
    ) -> None:
        self._number, self._input, self._device = number, setup.inputs[number], setup.device
        self._settings, self._dispatcher, self.health = settings, dispatcher, health
        self._is_one_of_several = is_one_of_several = len(setup.inputs) > 1
        # The speech guard is made from the config file, so that no later change can weaken it.
        self._config = config = settings.file.input_configs[number]
        self._guard = guard_detector(config)
        # Someone at a terminal wants the error. A device in the field must wait.
        waits = config.input.wait
        if waits is None:
            waits = is_unattended or is_one_of_several
        self._retries = waits and is_live(config.input.source)
        self._backoff, self._model_backoff = Backoff(0.5, 4), Backoff(0.5, 60)
        self._model_loaded_at_s = uptime_s()
        self._stopping = threading.Event()
        self._lock = threading.Lock()
        self._offered, self._offered_at_s = settings.current, 0.0
        self._on_status: Callable[[], None] = lambda: None
        self.is_listening = False
        self.status = ""  # in a line, once there is one
        self._adopt(settings.current)

    @property
    def _has_offer(self) -> bool:
        return self._offered is not self._loaded

    def offer(self, loaded: LoadedConfig) -> None:
        """It takes over at once if the input is not open, and else when it is next quiet."""
        with self._lock:
            self._offered_at_s, self._offered = uptime_s(), loaded
            if not self.is_listening:
                self._adopt(loaded)

    def stop(self) -> None:
        self._stopping.set()

    def run(self, on_status: Callable[[], None]) -> None:
        """Returns when a recording ends, or after `stop`."""
        self._on_status = on_status
        try:
            self._open_and_listen()
        except INPUT_FAULTS as error:
            if self._is_one_of_several:
                self._report(error, "The other inputs go on.")
            raise
        if self._is_one_of_several:
            self.health.note_end()
            self._dispatcher.wake()

    def _open_and_listen(self) -> None:
        while not self._stopping.is_set():
            failed = None
            try:
                with closing(self._input.open()) as source:
                    self._retries = self.health.is_live = source.live
                    self._listen(source)
                return
            except AudioError as error:
                if not self._retries:
                    raise
                self._report(error)
            except (ModelError, AcceleratorError) as error:
                # With one input, the process ends, and systemd starts a clean one.
                if not (self._retries and self._is_one_of_several):
                    raise
                self._report(error, _RELOADING)
                failed = self._detectors
            finally:
                with self._lock:
                    self.is_listening = False
                    if self._has_offer:
                        self._adopt(self._offered)
            if failed:
                self._reload(failed)
            else:
                self._stopping.wait(self._backoff.next_s())

    def _reload(self, failed: DetectorSet) -> None:
        """Try until the models load again, unless others are offered meanwhile."""
        if uptime_s() - self._model_loaded_at_s > _RECOVERED_AFTER_S:
            self._model_backoff.reset()
        while not self._stopping.wait(self._model_backoff.next_s()):
            try:
                self._guard = guard_detector(self._config)
                fresh = failed.rebuild()
            except (ModelError, AcceleratorError) as error:
                self._report(error, _RELOADING)
                fresh = failed
            with self._lock:
                if self._detectors is failed:
                    self._use(fresh)
            if self._detectors is not failed:
                break
        self._model_loaded_at_s = uptime_s()

    def _listen(self, source: Source) -> None:
        with self._lock:
            self.is_listening = True
        if self._stopping.is_set():
            return
        session = Session(
            self._config,
            self._detectors,
            self._guard,
            source,
            self._dispatcher,
            self.health,
            self._input.recorded_on(),
        )

        def step(action: Callable[[], None]) -> None:
            try:
                action()
            except ModelError as error:
                self._settings.roll_back(self._loaded, error)
                self._switch(session, failed=True)

        gathering = source if isinstance(source, Gathering) else None
        stalls_at_s, announced = uptime_s() + STALL_S, False
        try:
            for block in source.blocks():
                is_due = self._has_offer and uptime_s() - self._offered_at_s > _SWITCH_PATIENCE_S
                if is_due or (self._has_offer and session.is_quiet):
                    self._switch(session)
                if len(block.frames):
                    step(partial(session.hear, block))
                    if gathering:
                        gathering.wanted_frames = session.frames_wanted
                    stalls_at_s = uptime_s() + block.next_within_s
                    self._backoff.reset()
                    if not announced:
                        announced = True
                        self._announce(source)
                elif uptime_s() > stalls_at_s:
                    step(session.pause)
                else:
                    step(session.collect)
                if self._stopping.is_set():
                    return
        except AudioError as error:
            # Closing a dead device can take a while, and health must not wait for that.
            if source.live:
                self._report(error)
            raise
        finally:
            step(session.pause)

    def _switch(self, session: Session, failed: bool = False) -> None:
        offered = self._offered
        session.switch(offered.detector_sets[self._number], failed)
        self._adopt(offered)

    def _adopt(self, loaded: LoadedConfig) -> None:
        self._loaded = loaded
        self._use(loaded.detector_sets[self._number])
        self._settings.note_in_use(self._number, loaded)
        self._dispatcher.wake()

    def _use(self, detectors: DetectorSet) -> None:
        self._detectors = detectors
        self.health.note_detectors(detectors.detectors, detectors.cards)

    def _report(self, error: EarmarkError, sequel: str = "Waiting for it.") -> None:
        if str(error) != self.health.fault:
            whose = f"{self._config.input.name}: " if self._is_one_of_several else ""
            _log.warning("%s%s %s", whose, error, sequel)
            self.health.note_fault(str(error))
            self._dispatcher.wake()
            self.status = whose + error.cause
            self._on_status()

    def _announce(self, source: Source) -> None:
        models = describe(self._detectors.detectors, self._config.accelerator)
        name = self._config.input.name or source.name
        self.status = f"Listening to {name} at {source.rate_hz} Hz with {models}"
        _log.info("%s, as %s", self.status, self._device)
        if self._input.array:
            _log.info("%s: %s", name, self._input.array.describe())
        self._on_status()
