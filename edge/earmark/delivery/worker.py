"""The thread that does all disk and network work, so that neither can stall detection."""

import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import closing

from msgspec.structs import replace

from earmark.delivery.clip_store import ClipAudio, ClipStore
from earmark.delivery.queued_event import QueuedEvent
from earmark.delivery.sinks import Sink
from earmark.errors import DeliveryError
from earmark.messages.health import BACKLOG_MESSAGES, HealthMessage
from earmark.support.uptime import uptime_s

MAX_WAITING_EVENTS = 10_000
MAX_WAITING_CLIPS = 8
_TICK_S = 0.5
_CLOSE_TIMEOUT_S = 10.0
_EXPIRE_EVERY_S = 3_600.0


class DeliveryWorker:
    def __init__(
        self, sink: Sink, wake: threading.Event, clips: ClipStore | None, health_interval_s: float
    ) -> None:
        self.sink = sink
        self._wake = wake
        self._clips = clips
        self._health_interval_s = health_interval_s
        self._waiting: deque[tuple[QueuedEvent, ClipAudio | None]] = deque()
        self._clip_slots = threading.Semaphore(MAX_WAITING_CLIPS)
        self._dropped_ids: set[str] = set()
        self._thread: threading.Thread | None = None
        self._closing = self._backlogged = False
        self._rounds = 0
        self._failure: BaseException | None = None
        self._undelivered: DeliveryError | None = None
        self._reported: tuple[object, ...] = ()
        self._report_due_s = self._expiry_due_s = 0.0
        self._clips_dropped = 0
        self.events_dropped = 0
        self.heard_uptime_s = 0.0

    @property
    def clips_lost(self) -> int:
        unsaved = self._clips_dropped + (self._clips.lost if self._clips else 0)
        return unsaved + self.sink.backlog.clips_lost

    @property
    def clips_expired(self) -> int:
        return self._clips.expired if self._clips else 0

    def start(self, health: Callable[[], HealthMessage]) -> None:
        self._thread = threading.Thread(
            target=self._run, args=[health], name="delivery", daemon=True
        )
        self._thread.start()

    def send(
        self, queued: QueuedEvent, audio: ClipAudio | None = None, may_wait: bool = False
    ) -> None:
        """Hand over an event. If the disk hangs, a recording waits but a live input drops."""
        while may_wait and len(self._waiting) >= (MAX_WAITING_CLIPS if audio else 1_000):
            self.raise_if_failed()
            time.sleep(0.002)
        if queued.id in self._dropped_ids:
            self._dropped_ids.remove(queued.id)
            self.events_dropped += 1
        elif queued.is_start and len(self._waiting) >= MAX_WAITING_EVENTS:
            self._dropped_ids.add(queued.id)
            self.events_dropped += 1
        else:
            if audio and not self._clip_slots.acquire(blocking=False):
                audio = None
                self._clips_dropped += 1
            self._waiting.append((queued, audio))
            self._wake.set()

    def wake(self) -> None:
        """Have it look at the health now."""
        self._wake.set()

    def raise_if_failed(self) -> None:
        if self._failure:
            raise self._failure

    def drain(self, patience_s: float, give_up: Callable[[], bool]) -> None:
        """Wait until all is delivered, or until `patience_s` pass without progress."""
        depth, progress_at_s = -1, uptime_s()
        # The round that is under way may have begun before the last event came.
        fresh_round = self._rounds + 2
        while not (self._failure or give_up()):
            self._wake.set()
            time.sleep(0.01)
            backlog = self.sink.backlog
            if (
                self._waiting
                or self._rounds < fresh_round
                or backlog.depth + backlog.clips_owed != depth
            ):
                depth, progress_at_s = backlog.depth + backlog.clips_owed, uptime_s()
            elif (
                not (self._undelivered or backlog.clips_owed)
                or uptime_s() - progress_at_s > patience_s
            ):
                return

    def close(self) -> DeliveryError | None:
        """Save what is left and disconnect. Says why anything was not delivered."""
        self._closing = True
        self._wake.set()
        if self._thread:
            self._thread.join(_CLOSE_TIMEOUT_S)
        self.raise_if_failed()
        return self._undelivered

    def _run(self, health: Callable[[], HealthMessage]) -> None:
        try:
            with closing(self.sink):
                while not self._closing:
                    self._work(health)
                    self._wake.wait(_TICK_S)
                self._report_due_s = 0
                self._work(health)
        except BaseException as error:
            self._failure = error

    def _work(self, read_health: Callable[[], HealthMessage]) -> None:
        self._wake.clear()
        for _ in range(len(self._waiting)):
            queued, audio = self._waiting.popleft()
            if audio and self._clips:
                self._clip_slots.release()
                queued = replace(queued, clip=self._clips.save(queued, audio))
            self.sink.put(queued)
        self.sink.work(self.heard_uptime_s)
        self._undelivered = self.sink.undelivered()
        self._rounds += 1

        now_s = uptime_s()
        if self._clips and now_s >= self._expiry_due_s:
            self._expiry_due_s = now_s + _EXPIRE_EVERY_S
            self._clips.expire()
        if self._clips and self.sink.backlog.disk_is_full:
            self._clips.make_room()
        health = read_health()
        self._backlogged = health.outbox_depth > (0 if self._backlogged else BACKLOG_MESSAGES)
        news = (
            *(health.state, health.problems, health.clock_synced, health.model),
            *(health.settings, self._backlogged),
        )
        if news != self._reported or now_s >= self._report_due_s:
            self._reported, self._report_due_s = news, now_s + self._health_interval_s
            self.sink.report(health)
