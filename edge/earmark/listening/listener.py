"""The audio loop. It opens a microphone or a stream again for as long as it takes."""

import logging
from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import TYPE_CHECKING

from earmark.audio.inputs import is_live
from earmark.audio.source import STALL_S, Source
from earmark.detectors.loading import describe
from earmark.errors import AudioError, ModelError
from earmark.listening.input import Input
from earmark.listening.session import Outlets, Session
from earmark.service.plan import Plan
from earmark.service.systemd import Systemd
from earmark.support.backoff import Backoff
from earmark.support.stop import Stop
from earmark.support.uptime import uptime_s

if TYPE_CHECKING:
    from earmark.remote.changes import Changes

_log = logging.getLogger(__name__)

# A change waits this long for open events to end, since it would cut them in two.
_SWITCH_PATIENCE_S = 5.0


class Listener:
    """Runs a session for each opening of the input, and swaps its detectors when told to."""

    def __init__(
        self,
        plan: Plan,
        outlets: Outlets,
        systemd: Systemd,
        stop: Stop,
        changes: "Changes | None" = None,
    ) -> None:
        self._changes = changes
        self._plan = plan
        self._outlets = outlets
        self._systemd = systemd
        self._stop = stop
        self._backoff = Backoff(0.5, 4)

    def run(self) -> None:
        """Returns when a recording ends or a stop is requested."""
        settings = self._plan.config.input
        # Someone at a terminal wants the error. A device in the field must wait.
        unattended = bool(self._plan.broker) or self._systemd.present
        retry = is_live(settings.source) and (
            unattended if settings.wait is None else settings.wait
        )
        input_ = Input(settings)
        while not self._stop.requested:
            self._take_change(None)
            try:
                with self._stop.interruptible():
                    source = input_.open()
                retry = source.live
                with closing(source):
                    self._listen(source)
                return
            except AudioError as error:
                if not retry:
                    raise
                self._report(error)
                self._stop.sleep(self._backoff.next_s())

    def _listen(self, source: Source) -> None:
        session = Session(self._plan, source, self._outlets)
        stalls_at_s, announced = uptime_s() + STALL_S, False
        try:
            for block in source.blocks():
                self._take_change(session)
                if len(block.frames):
                    with self._falling_back(session):
                        session.hear(block)
                    stalls_at_s = uptime_s() + block.next_within_s
                    self._backoff.reset()
                    self._systemd.feed_watchdog()
                    if not announced:
                        announced = True
                        self._announce(source)
                elif uptime_s() > stalls_at_s:
                    with self._falling_back(session):
                        session.pause()
                self._outlets.worker.raise_if_failed()
                if self._stop.requested:
                    return
        except AudioError as error:
            # Closing a dead device can take a while, and health must not wait for that.
            if source.live:
                self._report(error)
            raise
        finally:
            with self._falling_back(session):
                session.pause()

    @contextmanager
    def _falling_back(self, session: Session) -> Iterator[None]:
        try:
            yield
        except ModelError as error:
            if not self._changes:
                raise
            self._adopt(self._changes.fall_back(error), session, failed=True)

    def _take_change(self, session: Session | None) -> None:
        if (changes := self._changes) and changes.offer:
            is_due = uptime_s() - changes.offered_at_s > _SWITCH_PATIENCE_S
            if is_due or not session or session.is_quiet:
                self._adopt(changes.take(), session)

    def _adopt(self, plan: Plan, session: Session | None, failed: bool = False) -> None:
        if session:
            session.switch(plan, failed)
        self._plan, self._outlets.vitals.detectors = plan, plan.detectors
        self._outlets.worker.sink.relabel(plan.labels)
        self._outlets.worker.wake()

    def _report(self, error: AudioError) -> None:
        if str(error) != self._outlets.vitals.input_fault:
            _log.warning("%s Waiting for it.", error)
            self._outlets.vitals.input_fault = str(error)
            self._outlets.worker.wake()
            # Ready all the same, or a device with no microphone would hold up the boot.
            self._systemd.notify(f"READY=1\nSTATUS={' '.join(error.cause.split())}")

    def _announce(self, source: Source) -> None:
        models = describe(self._plan.detectors, self._plan.config.accelerator)
        status = f"Listening to {source.name} at {source.rate_hz} Hz with {models}"
        _log.info("%s, as %s", status, self._plan.device)
        self._systemd.notify(f"READY=1\nSTATUS={' '.join(status.split())}")
