"""The thread that does all disk and network work, so that neither can stall detection."""

import logging
import math
import threading
import time
from collections import defaultdict, deque
from collections.abc import Callable, Sequence
from contextlib import ExitStack

from msgspec.structs import replace

from earmark.delivery.clip_store import ClipStore
from earmark.delivery.losses import Losses, unsaved_in
from earmark.delivery.sinks import Backlog, Selection, Sink
from earmark.detection import Detection
from earmark.errors import DeliveryError
from earmark.messages.health import BACKLOG_MESSAGES, HealthMessage
from earmark.recordings.flac import ClipAudio
from earmark.support.clock import uptime_s

_log = logging.getLogger(__name__)

MAX_WAITING_EVENTS = 10_000
MAX_WAITING_CLIPS = 8  # of each input, so that a busy one takes no room from another
_SHORTEST_TIMER_S = 0.5
_HEALTH_CHECK_S = 2.0  # nothing announces a loop that hangs, or a disk that another program fills
_CLOSE_TIMEOUT_S = 10.0
_AHEAD_S = 0.25  # of real time, which the audio of a recorder never is

HealthSource = Callable[[Backlog], HealthMessage]
Locator = Callable[[Detection, bool], Detection]  # it is told whether the audio is ahead


class Dispatcher:
    """Takes events from the inputs' threads, saves their clips, and passes them to every sink.

    It works in rounds, each of which takes the sinks in order. Setting `wake` starts one.
    """

    def __init__(
        self,
        sinks: Sequence[Sink],
        wake: threading.Event,
        clips: ClipStore | None,
        health_interval_s: float,
        losses: Losses | None = None,
        locate: Locator | None = None,
    ) -> None:
        self._sinks, self._wake, self._clips, self._locate = sinks, wake, clips, locate
        self._health_interval_s, self._losses = health_interval_s, losses or Losses(None)
        self._waiting: deque[tuple[Detection, ClipAudio | None]] = deque()
        self._clip_slots: dict[str | None, threading.Semaphore] = defaultdict(  # by input
            lambda: threading.Semaphore(MAX_WAITING_CLIPS)
        )
        self._heard_until: dict[str | None, float] = {}
        self._dropped_ids: set[str] = set()
        self._clips_dropped = self._events_dropped = self._drops_logged = self._rounds = 0
        self._thread: threading.Thread | None = None
        self._closing = self._backlogged = False
        self._failure: BaseException | None = None
        self._undelivered: DeliveryError | None = None
        self._reported: tuple[object, ...] = ()
        self._report_due_s = 0.0

    def start(self, health: HealthSource, on_failure: Callable[[], None] = lambda: None) -> None:
        self._thread = threading.Thread(
            target=self._run, args=[health, on_failure], name="delivery", daemon=True
        )
        self._thread.start()

    def send(
        self, event: Detection, audio: ClipAudio | None = None, may_wait: bool = False
    ) -> None:
        """Hand over an event. If the disk hangs, a recording waits but a live input drops."""
        if self._locate:
            # An event in an input's very first block also shows that much audio came at once.
            heard_s = max(event.onset_s, self._heard_until.get(event.input, math.inf))
            event = self._locate(event, may_wait and heard_s > uptime_s() + _AHEAD_S)
        self._put(event, is_immediate=True)
        while may_wait and len(self._waiting) >= (MAX_WAITING_CLIPS if audio else 1_000):
            self.raise_if_failed()
            time.sleep(0.002)
        if event.id in self._dropped_ids:
            self._dropped_ids.remove(event.id)
            self._events_dropped += 1
            self._clips_dropped += bool(audio)
        elif event.is_start and len(self._waiting) >= MAX_WAITING_EVENTS:
            self._dropped_ids.add(event.id)
            self._events_dropped += 1
        else:
            if audio and not self._clip_slots[event.input].acquire(blocking=False):
                audio = None
                self._clips_dropped += 1
            self._waiting.append((event, audio))
            self._wake.set()

    def follow(self, start: Detection) -> None:
        """Say where an open event's sound is now. It is neither stored nor published."""
        for sink in self._sinks:
            if sink.is_immediate and not start.is_held_back:
                sink.follow(start)

    def note_heard(self, input_: str | None, until_uptime_s: float) -> None:
        self._heard_until[input_] = until_uptime_s

    def select(self, selection: Selection) -> None:
        for sink in self._sinks:
            sink.select(selection)

    def wake(self) -> None:
        """Have it look at the health now."""
        self._wake.set()

    def backlog(self) -> Backlog:
        """Sum what all the sinks owe, with the losses of all runs. Any thread may call this."""
        own = Backlog(events_lost=self._events_dropped, clips_lost=self._clips_dropped)
        of_clips = self._clips.backlog if self._clips else Backlog()
        total = Backlog.total([own, *(sink.backlog for sink in self._sinks), of_clips])
        return self._losses.added_to(total)

    def raise_if_failed(self) -> None:
        if self._failure:
            raise self._failure

    def drain(self, patience_s: float, give_up: Callable[[], bool]) -> None:
        """Wait until all is delivered, or until `patience_s` pass without progress."""
        owed_before, progress_at_s = -1, uptime_s()
        # The round that is under way may have begun before the last event came.
        fresh_round = self._rounds + 2
        while not (self._failure or give_up()):
            self._wake.set()
            time.sleep(0.01)
            backlog = self.backlog()
            owed = backlog.events_waiting + backlog.other_messages
            is_done = not (self._undelivered or backlog.other_messages)
            if self._waiting or self._rounds < fresh_round or owed != owed_before:
                owed_before, progress_at_s = owed, uptime_s()
            elif is_done or uptime_s() - progress_at_s > patience_s:
                return

    def close(self, patience_s: float | None = None) -> DeliveryError | None:
        """Let the alerts finish, save what is left and disconnect.

        It returns why anything was not delivered, and raises if anything is lost by stopping.
        """
        for sink in self._sinks:
            sink.finish(patience_s)
        self._closing = True
        self._wake.set()
        if self._thread:
            self._thread.join(_CLOSE_TIMEOUT_S)
        self.raise_if_failed()
        unsaved = unsaved_in(self.backlog())
        unsaved["events"] += len(self._waiting)
        if lost := +unsaved:
            names = {"events": "event messages", "clips": "clips", "alerts": "alerts"}
            what = " and ".join(f"{count} {names[kind]}" for kind, count in lost.items())
            raise DeliveryError(
                f"{what} could be neither sent nor saved, and are lost",
                "Check the disk and its free space, and whatever reads standard output.",
            )
        return self._undelivered

    def _run(self, health: HealthSource, on_failure: Callable[[], None]) -> None:
        try:
            with ExitStack() as stack:
                stack.callback(self._account)
                for sink in reversed(self._sinks):
                    stack.callback(sink.close)
                while not self._closing:
                    self._round(health)
                    due_at_s = min([self._report_due_s, *(sink.due_at_s for sink in self._sinks)])
                    wait_s = max(_SHORTEST_TIMER_S, due_at_s - uptime_s())
                    self._wake.wait(min(wait_s, _HEALTH_CHECK_S))
                self._report_due_s = 0
                self._round(health)
        except BaseException as error:
            self._failure = error
            on_failure()

    def _round(self, read_health: HealthSource) -> None:
        self._wake.clear()
        for _ in range(len(self._waiting)):
            self._put(self._with_clip(*self._waiting.popleft()), is_immediate=False)
        for sink in self._sinks:
            sink.work(self._heard_until)
        self._undelivered = next(filter(None, (sink.undelivered() for sink in self._sinks)), None)
        self._rounds += 1
        if self._clips:
            self._clips.tidy(any(sink.backlog.disk_is_full for sink in self._sinks))
        self._report(read_health(self._account()))

    def _put(self, event: Detection, is_immediate: bool) -> None:
        for sink in self._sinks:
            is_wanted = sink.takes_held_back or not event.is_held_back
            if is_wanted and sink.is_immediate == is_immediate:
                sink.put(event)

    def _with_clip(self, event: Detection, audio: ClipAudio | None) -> Detection:
        if not (audio and self._clips):
            return event
        self._clip_slots[event.input].release()
        if not (path := self._clips.save(event, audio)):
            self._account()  # before its event is saved, in case the power is cut
        return replace(event, clip=path, clip_onset_s=audio.onset_s)

    def _account(self) -> Backlog:
        """Save the counts before anyone is told of them."""
        # It is logged from here, since the log may be on the disk that held this thread up.
        if (drops := self._events_dropped + self._clips_dropped) > self._drops_logged:
            self._drops_logged = drops
            _log.warning(
                "The disk or standard output was too slow, so events or clips were dropped"
            )
        self._losses.save(backlog := self.backlog())
        return backlog

    def _report(self, health: HealthMessage) -> None:
        """Pass it on if it holds news, or if the interval has passed."""
        self._backlogged = health.outbox_depth > (0 if self._backlogged else BACKLOG_MESSAGES)
        news = (
            *(health.state, health.paused, health.problems, health.clock_synced),
            *(health.model, health.model_sha256),
            *(health.settings, self._backlogged, *(each.state for each in health.inputs or ())),
        )
        if news != self._reported or uptime_s() >= self._report_due_s:
            self._reported, self._report_due_s = news, uptime_s() + self._health_interval_s
            for sink in self._sinks:
                sink.report(health)
