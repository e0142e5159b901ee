"""The thread that does all disk and network work, so that neither can stall detection."""

import logging
import threading
import time
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass

from msgspec.structs import replace

from earmark.delivery.clip_store import ClipStore
from earmark.delivery.losses import Kind, Losses
from earmark.delivery.queued_event import HeardEvent, QueuedEvent
from earmark.delivery.sinks import ModelClasses, Sink
from earmark.errors import DeliveryError
from earmark.events import LessonMatch
from earmark.messages.health import BACKLOG_MESSAGES, HealthMessage
from earmark.recordings.flac import ClipAudio
from earmark.support.clock import uptime_s

_log = logging.getLogger(__name__)

MAX_WAITING_EVENTS = 10_000
MAX_WAITING_CLIPS = 8  # of each input, so that a busy one takes no room from another
_TICK_S = 0.5
_CLOSE_TIMEOUT_S = 10.0
_EXPIRE_EVERY_S = 3_600.0


@dataclass(frozen=True)
class DeliveryStatus:
    """Delivery's part of the device's health."""

    depth: int = 0
    events_lost: int = 0
    clips_lost: int = 0
    clips_expired: int = 0
    clips_waiting: int = 0
    alerts_lost: int = 0
    alerts_waiting: int = 0
    problems: tuple[str, ...] = ()


HealthSource = Callable[[DeliveryStatus], HealthMessage]


class DeliveryWorker:
    """Takes events from the inputs' threads, saves their clips, and passes them to every sink."""

    def __init__(
        self,
        sinks: Sequence[Sink],
        wake: threading.Event,
        clips: ClipStore | None,
        health_interval_s: float,
        losses: Losses | None = None,
    ) -> None:
        self._losses = losses or Losses(None)
        self._sinks = sinks
        self._wake = wake
        self._clips = clips
        self._health_interval_s = health_interval_s
        self._waiting: deque[tuple[HeardEvent, ClipAudio | None]] = deque()
        self._clip_slots: dict[str | None, threading.Semaphore] = defaultdict(  # by input
            lambda: threading.Semaphore(MAX_WAITING_CLIPS)
        )
        self._dropped_ids: set[str] = set()
        self._thread: threading.Thread | None = None
        self._closing = self._backlogged = False
        self._rounds = 0
        self._failure: BaseException | None = None
        self._undelivered: DeliveryError | None = None
        self._reported: tuple[object, ...] = ()
        self._report_due_s = self._expiry_due_s = 0.0
        self._clips_dropped = self._events_dropped = self._drops_logged = 0
        self._heard_uptimes_s: dict[str | None, float] = {}

    @property
    def status(self) -> DeliveryStatus:
        backlogs, clips = [sink.backlog for sink in self._sinks], self._clips
        unstored = self._clips_dropped + (clips.lost if clips else 0)
        this_run: dict[Kind, int] = {
            "events": self._events_dropped + sum(each.lost for each in backlogs),
            "clips": unstored + sum(each.clips_lost for each in backlogs),
            "alerts": sum(each.alerts_lost for each in backlogs),
        }
        self._losses.include_old("events", sum(each.lost_before for each in backlogs))
        lost = self._losses.totals(Counter(this_run))
        return DeliveryStatus(
            depth=sum(each.depth for each in backlogs),
            events_lost=lost["events"],
            clips_lost=lost["clips"],
            clips_expired=clips.expired if clips else 0,
            clips_waiting=sum(each.clips_waiting for each in backlogs),
            alerts_lost=lost["alerts"],
            alerts_waiting=sum(each.alerts_waiting for each in backlogs),
            problems=(
                *(problem for each in backlogs for problem in each.problems),
                *([clips.problem] if clips and clips.problem else []),
                *self._losses.problems(),
            ),
        )

    def _unsaved(self) -> Counter[Kind]:
        unsaved = Counter[Kind]()
        for sink in self._sinks:
            unsaved["events"] += sink.backlog.unsaved
            unsaved["alerts"] += sink.backlog.alerts_unsaved
        return unsaved

    def _account(self) -> DeliveryStatus:
        """Save the counts before anyone is told of them."""
        status = self.status
        # It is logged from here, since the log may be on the disk that held this thread up.
        if (drops := self._events_dropped + self._clips_dropped) > self._drops_logged:
            self._drops_logged = drops
            _log.warning(
                "The disk or standard output was too slow, so events or clips were dropped"
            )
        if any(sink.backlog.is_offline for sink in self._sinks):
            self._losses.prolong_problems()
        self._losses.save(self._unsaved())
        return status

    def start(self, health: HealthSource) -> None:
        self._thread = threading.Thread(
            target=self._run, args=[health], name="delivery", daemon=True
        )
        self._thread.start()

    def send(
        self,
        queued: QueuedEvent,
        audio: ClipAudio | None = None,
        may_wait: bool = False,
        lesson_match: LessonMatch | None = None,
    ) -> None:
        """Hand over an event. If the disk hangs, a recording waits but a live input drops."""
        heard = HeardEvent(queued, lesson_match, audio.onset_s if audio else None)
        for sink in () if heard.is_held_back else self._sinks:
            sink.put_at_once(queued)
        while may_wait and len(self._waiting) >= (MAX_WAITING_CLIPS if audio else 1_000):
            self.raise_if_failed()
            time.sleep(0.002)
        if queued.id in self._dropped_ids:
            self._dropped_ids.remove(queued.id)
            self._events_dropped += 1
            self._clips_dropped += bool(audio)
        elif queued.is_start and len(self._waiting) >= MAX_WAITING_EVENTS:
            self._dropped_ids.add(queued.id)
            self._events_dropped += 1
        else:
            if audio and not self._clip_slots[queued.input].acquire(blocking=False):
                audio = None
                self._clips_dropped += 1
            self._waiting.append((heard, audio))
            self._wake.set()

    def note_heard(self, input_: str | None, until_uptime_s: float) -> None:
        self._heard_uptimes_s[input_] = until_uptime_s

    def relabel(self, classes: Sequence[ModelClasses]) -> None:
        for sink in self._sinks:
            sink.relabel(classes)

    def choose(self, alerted: Sequence[str], sent: Sequence[str]) -> None:
        for sink in self._sinks:
            sink.choose(alerted, sent)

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
            clips_owed = sum(sink.backlog.clips_owed for sink in self._sinks)
            owed = self.status.depth + clips_owed
            if self._waiting or self._rounds < fresh_round or owed != depth:
                depth, progress_at_s = owed, uptime_s()
            elif not (self._undelivered or clips_owed) or uptime_s() - progress_at_s > patience_s:
                return

    def close(self) -> DeliveryError | None:
        """Save what is left and disconnect. Says why anything was not delivered.

        It raises if anything is lost by stopping.
        """
        self._closing = True
        self._wake.set()
        if self._thread:
            self._thread.join(_CLOSE_TIMEOUT_S)
        self.raise_if_failed()
        unsaved = self._unsaved()
        unsaved["events"] += len(self._waiting)
        if lost := +unsaved:
            names = {"events": "event messages", "alerts": "alerts"}
            what = " and ".join(f"{count} {names[kind]}" for kind, count in lost.items())
            raise DeliveryError(
                f"{what} could be neither sent nor saved, and are lost",
                "Check the disk and its free space, and whatever reads standard output.",
            )
        return self._undelivered

    def _run(self, health: HealthSource) -> None:
        try:
            with ExitStack() as sinks:
                sinks.callback(self._account)
                for sink in self._sinks:
                    sinks.callback(sink.close)
                while not self._closing:
                    self._work(health)
                    self._wake.wait(_TICK_S)
                self._report_due_s = 0
                self._work(health)
        except BaseException as error:
            self._failure = error

    def _work(self, read_health: HealthSource) -> None:
        self._wake.clear()
        for _ in range(len(self._waiting)):
            heard, audio = self._waiting.popleft()
            if audio and self._clips:
                self._clip_slots[heard.queued.input].release()
                saved = replace(heard.queued, clip=self._clips.save(heard.queued, audio))
                heard = HeardEvent(saved, heard.lesson_match, heard.clip_onset_s)
                if not saved.clip:
                    self._account()  # before its event is saved, in case the power is cut
            for sink in self._sinks:
                sink.put_heard(heard)
                if not heard.is_held_back:
                    sink.put(heard.queued)
        for sink in self._sinks:
            sink.work(self._heard_uptimes_s)
        self._undelivered = next(filter(None, (sink.undelivered() for sink in self._sinks)), None)
        self._rounds += 1

        now_s = uptime_s()
        if self._clips and now_s >= self._expiry_due_s:
            self._expiry_due_s = now_s + _EXPIRE_EVERY_S
            self._clips.expire()
        if self._clips:
            self._clips.look_at_disk(any(sink.backlog.disk_is_full for sink in self._sinks))
        health = read_health(self._account())
        self._backlogged = health.outbox_depth > (0 if self._backlogged else BACKLOG_MESSAGES)
        news = (
            *(health.state, health.problems, health.clock_synced, health.model),
            *(health.settings, self._backlogged, *(each.state for each in health.inputs or ())),
        )
        if news != self._reported or now_s >= self._report_due_s:
            self._reported, self._report_due_s = news, now_s + self._health_interval_s
            for sink in self._sinks:
                sink.report(health)
