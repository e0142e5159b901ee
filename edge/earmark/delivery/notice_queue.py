"""Sends the notices of one alert from threads of its own, and tries again what fails."""

import logging
import threading
from collections.abc import Callable

from earmark.delivery.notice import Notice, NotSentError, Target
from earmark.outbox.outbox import Outbox
from earmark.outbox.records import Post
from earmark.support.backoff import Backoff
from earmark.support.clock import read_clock, uptime_s

_log = logging.getLogger(__name__)

MAX_WAITING, MAX_AGE_S = 1_000, 86_400.0
MAX_RUSHED = 32
_FIRST_RETRY_S, _LONGEST_RETRY_S = 1.0, 60.0
_RUSH_S, _LONGEST_RUSHED_RETRY_S = 120.0, 10.0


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
        self._waiting: dict[str, Post] = {}
        self._on_loss: dict[str, Callable[[], None] | None] = {}
        self._taken: set[str] = set()  # by a thread
        self._news = threading.Condition()
        self._is_finished = threading.Event()
        self._thread: threading.Thread | None = None
        self.lost = 0
        self.problem: str | None = None

    def waiting(self) -> dict[str, Post]:
        with self._news:
            return dict(self._waiting)

    def put(self, key: str, post: Post, on_loss: Callable[[], None] | None = None) -> None:
        """Take a new notice, or one from an earlier run, which has no `on_loss`."""
        with self._news:
            self._waiting[key], self._on_loss[key] = post, on_loss
            if len(self._waiting) > MAX_WAITING:
                self._drop(min(self._untaken(), key=self._is_urgent), f"over {MAX_WAITING} wait")
            if post.urgency == "urgent" and on_loss and len(self._taken) < MAX_RUSHED:
                self._taken.add(key)
                threading.Thread(target=self._rush, args=[key, post], daemon=True).start()
            if not self._thread:
                self._thread = threading.Thread(target=self._work, name="notices", daemon=True)
                self._thread.start()
            self._news.notify_all()

    def _untaken(self) -> list[str]:
        return [key for key in self._waiting if key not in self._taken]

    def _is_urgent(self, key: str) -> bool:
        return self._waiting[key].urgency == "urgent"

    def _work(self) -> None:
        backoff = Backoff(_FIRST_RETRY_S, _LONGEST_RETRY_S)
        while not self._is_finished.is_set():
            with self._news:
                key = max(self._news.wait_for(self._untaken), key=self._is_urgent)
                self._taken.add(key)
                post = self._waiting[key]
            if (asked_s := self._try(key, post)) is None:
                backoff.reset()
            else:
                self._is_finished.wait(max(backoff.next_s(), asked_s))
            self._let_go(key)

    def _rush(self, key: str, post: Post) -> None:
        backoff, until_s = Backoff(_FIRST_RETRY_S, _LONGEST_RUSHED_RETRY_S), uptime_s() + _RUSH_S
        while (asked_s := self._try(key, post)) is not None:
            if self._is_finished.wait(max(backoff.next_s(), asked_s)) or uptime_s() > until_s:
                break
        self._let_go(key)

    def _let_go(self, key: str) -> None:
        with self._news:
            self._taken.remove(key)
            self._news.notify_all()

    def _try(self, key: str, post: Post) -> float | None:
        """Return None if it is done with, and else how long the server asked it to wait."""
        if self._age_s(post) > MAX_AGE_S:
            self._drop(key, "it has waited for a day")
            return None
        start = self._outbox.with_true_clock(post.start).to_message(self._device)
        try:
            self._target.send(Notice(start, post.urgency))
        except NotSentError as error:
            self._note_fault(str(error))
            if error.may_pass:
                return min(error.retry_after_s, _LONGEST_RETRY_S)
            self._drop(key, str(error))
        else:
            self.problem = None
            self._remove(key)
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

    def _drop(self, key: str, why: str) -> None:
        with self._news:
            self.lost += 1
            if on_loss := self._on_loss[key]:
                on_loss()
            self._remove(key)
        _log.warning("An alert for %s was dropped: %s", self.name, why)

    def _remove(self, key: str) -> None:
        with self._news:
            del self._waiting[key], self._on_loss[key]
            self._news.notify_all()
        self._wake()

    def finish(self, until_s: float) -> None:
        """Go on until this uptime at the latest."""
        with self._news:
            self._news.wait_for(lambda: not self._waiting, max(0, until_s - uptime_s()))
        self._is_finished.set()
