"""Sends notices of the chosen sounds to the addresses in the alerts."""

import hashlib
import logging
import re
import threading
import uuid
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor

from msgspec.structs import replace

from earmark.config.schema import AlertsConfig, Urgency
from earmark.config.urgency import alarm_rank, is_urgent_by_default
from earmark.delivery.alert_choice import AlertChoice
from earmark.delivery.cooldown import Cooldown, Told
from earmark.delivery.notice import LONGEST_TIMEOUT_S, Notice, NotSentError, Target, url_of
from earmark.delivery.notice_queue import NoticeQueue
from earmark.delivery.sinks import Backlog, HeardUntil, Selection, Sink, problems_among
from earmark.detection import Detection
from earmark.outbox.outbox import Outbox
from earmark.outbox.records import Post
from earmark.support.clock import read_clock, uptime_s

_log = logging.getLogger(__name__)

DEFAULT_COOLDOWN_S = 60.0


def target_of(config: AlertsConfig) -> Target:
    """Raise if the url is wrong. It contacts nobody."""
    if re.match(r"(?i)(?!https?:|file:)[a-z0-9]{1,20}://", url_of(config)):
        from earmark.delivery.apprise_target import AppriseTarget

        return AppriseTarget(config)
    from earmark.delivery.webhook import Webhook

    return Webhook(config)


def send_tests(alerts: Sequence[AlertsConfig], device: str) -> list[tuple[str, str | None]]:
    """Send a test notice for each alert that has a url, and wait for the answers.

    It returns a name for each that is safe to show, with None or the reason why it failed.
    """

    def send(number: int, config: AlertsConfig) -> tuple[str, str | None]:
        target = target_of(config)
        start = Detection("earmark", "test_notice", 1, uptime_s(), None)
        start = replace(start, id=str(uuid.uuid4()), clock=read_clock())
        # It is as loud as the alert's loudest, which shows whether that wakes a silent phone.
        has_urgent = not config.classes or any(map(is_urgent_by_default, config.classes))
        urgency = config.urgency or ("urgent" if has_urgent else "normal")
        try:
            target.send(Notice(start.to_message(device), urgency))
        except NotSentError as error:
            return _name(target, number, alerts), str(error)
        return _name(target, number, alerts), None

    with ThreadPoolExecutor(len(alerts) or 1) as pool:
        tries = [pool.submit(send, number, each) for number, each in enumerate(alerts) if each.url]
    return [each.result() for each in tries]


def _name(target: Target, number: int, alerts: Sequence[AlertsConfig]) -> str:
    is_alone = sum(bool(each.url) for each in alerts) == 1
    return target.name if is_alone else f"{target.name} (alert {number + 1})"


def _digest(config: AlertsConfig) -> str:
    """It tells addresses apart without storing their tokens."""
    return hashlib.sha256(url_of(config).encode()).hexdigest()[:12]


class _Alert:
    """One alert that has a url. It takes events from any input's thread."""

    def __init__(
        self, choice: AlertChoice, target: Target, queue: NoticeQueue, addresses: tuple[str, ...]
    ) -> None:
        self.choice, self.queue, self._is_for_people = choice, queue, target.is_for_people
        self.address, self._addresses = _digest(choice.config), addresses
        if (cooldown_s := choice.config.cooldown_s) is None:
            cooldown_s = DEFAULT_COOLDOWN_S if target.is_for_people else 0
        self.cooldown = Cooldown(cooldown_s, self._tell) if cooldown_s else None
        self._alarms: set[tuple[str | None, str]] = set()  # by input, that are listened for
        self._lock = threading.Lock()

    def select(self, selection: Selection) -> None:
        with self._lock:
            self.choice.widen(selection.alerts)
            heard = ((each.input, x) for each in selection.listened_for for x in each.labels)
            covers = self.choice.config.covers
            self._alarms = {
                (input_, x) for input_, x in heard if alarm_rank(x) and covers(x, input_)
            }

    def put(self, event: Detection) -> None:
        with self._lock:
            if self.choice.takes(event) and event.is_start:
                self._start(event, event.onset_s)
            elif self.cooldown and not event.is_start:
                self.cooldown.end(event)

    def work(self, heard_until: HeardUntil) -> dict[str, Post]:
        """Send what time has made due, and return all that a crash must not lose."""
        with self._lock:
            for start in self.choice.take_early(heard_until):
                self._start(start, heard_until[start.input])
        if not self.cooldown:
            return self.queue.waiting()
        self.cooldown.remind(heard_until)
        # These come first, so that one that is released meanwhile is not missed.
        held = {f"{self.choice.number} {x.id}": self._post(x) for x in self.cooldown.held()}
        return held | self.queue.waiting()

    def _start(self, event: Detection, now_s: float) -> None:
        if self.cooldown:
            rivals = [label for input_, label in self._alarms if input_ == event.input]
            self.cooldown.start(event, rivals, self.urgency(event) == "urgent", now_s)
        else:
            self._tell(event, Told(event.label, now_s))

    def urgency(self, event: Detection) -> Urgency:
        """A program gets its posts in order, unless the config says otherwise."""
        is_urgent = self._is_for_people and is_urgent_by_default(event.label)
        return self.choice.config.urgency or ("urgent" if is_urgent else "normal")

    def _tell(self, event: Detection, told: Told) -> None:
        def forget() -> None:
            told.is_lost = True

        post = self._post(event, told.is_reminder)
        if self._is_for_people and self.cooldown:
            self.queue.drop_outdated(post)
        self.queue.put(str(uuid.uuid4()), post, forget)

    def _post(self, event: Detection, is_reminder: bool = False) -> Post:
        start, urgency = replace(event, lesson_match=None), self.urgency(event)
        return Post(start, uptime_s(), urgency, self.address, self._addresses, is_reminder)


class Notices(Sink):
    """A notice does not wait for the disk. Those still waiting in each round go in the outbox."""

    is_immediate = True

    def __init__(
        self,
        choices: Sequence[AlertChoice],
        selection: Selection,
        device: str,
        outbox: Outbox,
        wake: Callable[[], None],
    ) -> None:
        self._outbox, self._lost = outbox, 0
        self._alerts: list[_Alert] = []
        addresses = tuple(_digest(each.config) for each in choices)
        for choice in choices:
            target = target_of(choice.config)
            name = _name(target, choice.number, selection.alerts)
            queue = NoticeQueue(target, name, device, outbox, wake)
            self._alerts.append(_Alert(choice, target, queue, addresses))
        self.select(selection)
        # A queue starts on its first post at once, so that must not be a lesser one.
        for key, post in sorted(outbox.posts.by_id.items(), key=lambda x: x[1].urgency != "urgent"):
            if not (alert := self._owner(post)):
                _log.warning("An alert was dropped: its url is no longer in the config")
                self._lost += 1
            elif post.address:
                alert.queue.put(key, post)
            else:
                alert.queue.put(key, replace(post, urgency=alert.urgency(post.start)))

    def _owner(self, post: Post) -> _Alert | None:
        """A post whose url has gone follows its sound to a url that is new, and to no other."""

        def covers(alert: _Alert) -> bool:
            return alert.choice.config.covers(post.start.label, post.start.input)

        if same := [each for each in self._alerts if each.address == post.address]:
            return max(same, key=covers)
        new = [each for each in self._alerts if each.address not in post.all_addresses]
        if post.address:
            return next(filter(covers, new), None)
        # It is from a time of one alert, whose url began with http.
        return max(new, key=lambda x: (covers(x), url_of(x.choice.config).startswith("http")))

    def select(self, selection: Selection) -> None:
        for alert in self._alerts:
            alert.select(selection)

    def put(self, event: Detection) -> None:
        for alert in self._alerts:
            alert.put(event)

    def work(self, heard_until: HeardUntil) -> None:
        queues, stored = [each.queue for each in self._alerts], self._outbox.posts
        waiting = {key: post for x in self._alerts for key, post in x.work(heard_until).items()}
        for key in stored.by_id.keys() - waiting.keys():
            stored.remove(key)
        for key, post in waiting.items():
            if key not in stored.by_id:
                stored.put(key, post)
        self.backlog = Backlog(
            alerts_waiting=len(waiting),
            alerts_lost=self._lost + stored.lost + sum(each.lost for each in queues),
            problems=problems_among(*(each.problem for each in queues)),
        )

    def finish(self, patience_s: float | None) -> None:
        """Go on for so long, or for one timeout."""
        began_s = uptime_s()
        for cooldown in filter(None, (each.cooldown for each in self._alerts)):
            cooldown.flush()
        for alert in self._alerts:
            timeout_s = min(alert.choice.config.timeout_s, LONGEST_TIMEOUT_S)
            alert.queue.finish(began_s + (patience_s or timeout_s))

    def close(self) -> None:
        self.work({})
        self._outbox.save()
        if kept := self.backlog.alerts_waiting - self._outbox.posts.unsaved:
            names = ", ".join(each.queue.name for each in self._alerts if each.queue.waiting())
            _log.warning("%d alerts are kept, and go to %s on the next run", kept, names)
