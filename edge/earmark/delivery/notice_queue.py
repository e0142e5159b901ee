"""Sends the notices of one alert from threads of its own, and tries again what fails."""

import logging
import threading
from collections.abc import Callable
from dataclasses import dataclass
from http import HTTPStatus

from earmark.delivery.notice import NoAnswerError, Notice, NotSentError, Target
from earmark.outbox.outbox import Outbox
from earmark.outbox.records import Post
from earmark.support.backoff import Backoff
from earmark.support.clock import read_clock, uptime_s

_log = logging.getLogger(__name__)

MAX_WAITING, MAX_AGE_S = 1_000, 86_400.0
MAX_RUSHED = 32
_FIRST_RETRY_S, _LONGEST_RETRY_S = 1.0, 60.0
_RUSH_S, _LONGEST_RUSHED_RETRY_S = 120.0, 10.0
_FIRST_UNANSWERED_S = 5.0  # it doubles, which makes 15 tries in a day


@dataclass(eq=False)
class _Entry:
    """A notice that waits."""

    key: str
    post: Post
    on_loss: Callable[[], None] | None
    is_taken: bool = False  # by a thread
    unanswered: int = 0  # the tries that may have arrived
    due_s: float = 0.0  # the uptime before which it is not tried again

    @property
    def is_urgent(self) -> bool:
        return self.post.urgency == "urgent"


class NoticeQueue:
    """One thread sends in order, the urgent first, until a notice is too old or is crowded out.

    A new urgent notice is rushed: for two minutes it has a thread to itself. So it waits for no
    other, not even for one whose server hangs.
    """

    def __init__(
        self, target: Target, name: str, device: str, outbox: Outbox, wake: Callable[[], None]
    ) -> None:
        self._target, self.name, self._device = target, name, device
        self._outbox, self._wake = outbox, wake
        self._waiting: dict[str, _Entry] = {}
        self._is_over_quota = False
        self._news = threading.Condition()
        self._is_finished = threading.Event()
        self._thread: threading.Thread | None = None
        self.lost = 0
        self.problem: str | None = None

    def waiting(self) -> dict[str, Post]:
        with self._news:
            return {key: each.post for key, each in self._waiting.items()}

    def put(self, key: str, post: Post, on_loss: Callable[[], None] | None = None) -> None:
        """Take a new notice, or one from an earlier run, which has no `on_loss`."""
        with self._news:
            entry = self._waiting[key] = _Entry(key, post, on_loss)
            if entry.is_urgent and on_loss:
                entry.is_taken = len(self._waiting) - len(self._untaken()) < MAX_RUSHED
            if entry.is_taken:
                threading.Thread(target=self._rush, args=[entry], daemon=True).start()
            if len(self._waiting) > MAX_WAITING:
                least = min(self._untaken(), key=lambda each: each.is_urgent)
                self._drop(least, f"over {MAX_WAITING} wait")
            if not self._thread:
                self._thread = threading.Thread(target=self._work, name="notices", daemon=True)
                self._thread.start()
            self._news.notify_all()

    def drop_outdated(self, newer: Post) -> None:
        """While a quota is spent, keep no backlog of one class that would spend the next too."""
        sound = newer.start.input, newer.start.label
        with self._news:
            for each in self._untaken() if self._is_over_quota else ():
                if not each.is_urgent and (each.post.start.input, each.post.start.label) == sound:
                    self._drop(each, "the quota is spent, and a newer one takes its place")

    def _untaken(self) -> list[_Entry]:
        return [each for each in self._waiting.values() if not each.is_taken]

    def _take_next(self) -> _Entry:
        with self._news:
            while True:
                now_s, untaken = uptime_s(), self._untaken()
                due = [each for each in untaken if each.due_s <= now_s]
                if self._is_over_quota and any(x.is_urgent for x in self._waiting.values()):
                    # The next message that the server allows must be the urgent one.
                    due = [each for each in due if each.is_urgent]
                if due:
                    entry = max(due, key=lambda each: each.is_urgent)
                    entry.is_taken = True
                    return entry
                waits_s = (each.due_s - now_s for each in untaken if each.due_s > now_s)
                self._news.wait(min(waits_s, default=None))

    def _work(self) -> None:
        backoff = Backoff(_FIRST_RETRY_S, _LONGEST_RETRY_S)
        while not self._is_finished.is_set():
            if (asked_s := self._try(entry := self._take_next())) is None:
                backoff.reset()
            else:
                self._is_finished.wait(max(backoff.next_s(), asked_s))
            self._let_go(entry)

    def _rush(self, entry: _Entry) -> None:
        backoff, until_s = Backoff(_FIRST_RETRY_S, _LONGEST_RUSHED_RETRY_S), uptime_s() + _RUSH_S
        while (asked_s := self._try(entry)) is not None:
            if self._is_finished.wait(max(backoff.next_s(), asked_s)) or uptime_s() > until_s:
                break
        self._let_go(entry)

    def _let_go(self, entry: _Entry) -> None:
        with self._news:
            entry.is_taken = False
            self._news.notify_all()

    def _try(self, entry: _Entry) -> float | None:
        """Return None if it is done with for now, and else how long the server asked it to wait."""
        post = entry.post
        if (age_s := self._age_s(post)) > MAX_AGE_S:
            self._drop(entry, "it has waited for a day")
            return None
        start = self._outbox.with_true_clock(post.start).to_message(self._device)
        try:
            self._target.send(Notice(start, post.urgency, post.is_reminder, age_s))
        except NotSentError as error:
            self._is_over_quota = error.status == HTTPStatus.TOO_MANY_REQUESTS
            self._note_fault(str(error))
            if isinstance(error, NoAnswerError) and self._target.is_for_people:
                # Each try may ring the phone. A program can tell a repeat by its id.
                entry.due_s = uptime_s() + _FIRST_UNANSWERED_S * 2**entry.unanswered
                entry.unanswered += 1
            elif error.may_pass:
                return min(error.retry_after_s, _LONGEST_RETRY_S)
            else:
                self._drop(entry, str(error))
        else:
            self.problem, self._is_over_quota = None, False
            self._remove(entry)
            with self._news:
                for each in self._waiting.values():
                    each.due_s = 0  # the server answers again
                self._news.notify_all()
        return None

    def _age_s(self, post: Post) -> float:
        then, now = self._outbox.with_true_clock(post.start).clock, read_clock()
        if then.boot_id == now.boot_id:
            return uptime_s() - post.queued_uptime_s
        if then.synced and now.synced:
            return now.boot_unix_s + uptime_s() - then.boot_unix_s - post.queued_uptime_s
        return uptime_s()  # how long the device was off is unknown

    def _note_fault(self, why: str) -> None:
        problem = f"Alerts do not reach {self.name}: {why}. Check alerts.url."
        if problem != self.problem:
            _log.warning("%s", problem)
            self.problem = problem
            self._wake()

    def _drop(self, entry: _Entry, why: str) -> None:
        with self._news:
            self.lost += 1
            if entry.on_loss:
                entry.on_loss()
            self._remove(entry)
        _log.warning("An alert for %s was dropped: %s", self.name, why)

    def _remove(self, entry: _Entry) -> None:
        with self._news:
            del self._waiting[entry.key]
            self._news.notify_all()
        self._wake()

    def finish(self, until_s: float) -> None:
        """Go on until this uptime at the latest."""
        with self._news:
            self._news.wait_for(lambda: not self._waiting, max(0, until_s - uptime_s()))
        self._is_finished.set()
