"""Posts the start of a chosen sound to a webhook or to ntfy, from a thread of its own."""

import base64
import http.client
import logging
import re
import threading
import urllib.error
import urllib.request
from collections import deque
from collections.abc import Callable
from datetime import date, datetime
from urllib.parse import quote, unquote, urlsplit

import msgspec
from msgspec.structs import replace

from earmark.config.schema import AlertsConfig
from earmark.delivery.sinks import Backlog, HeardUntil, Selection, Sink, problems_among
from earmark.detection import Detection
from earmark.errors import SettingError
from earmark.messages.event import EventMessage
from earmark.outbox.outbox import Outbox
from earmark.outbox.records import Post
from earmark.support.backoff import Backoff
from earmark.support.clock import read_clock, unix_s, uptime_s
from earmark.version import VERSION

_log = logging.getLogger(__name__)

MAX_WAITING, MAX_AGE_S = 1_000, 86_400.0
_FIRST_RETRY_S, _LONGEST_RETRY_S, _LONGEST_TIMEOUT_S = 1.0, 60.0, 10.0
_PASSING_STATUSES = (408, 425, 429)  # and all from 500


class Target:
    """A checked `alerts.url`. Its path may be a secret, so only `host` is ever shown."""

    def __init__(self, config: AlertsConfig) -> None:
        try:
            parts = urlsplit((config.url or "").strip())
            self.host = (parts.hostname or "").encode("idna").decode()
            is_valid = parts.scheme in ("http", "https") and re.fullmatch(r"[\w.:-]+", self.host)
            port = "" if parts.port is None else f":{parts.port}"
        except ValueError:
            is_valid = False
        if not is_valid:
            raise SettingError("alerts.url is not a web address", "Write it as https://HOST/PATH.")
        host = f"[{self.host}]" if ":" in self.host else self.host
        rest = quote(parts.path + (f"?{parts.query}" if parts.query else ""), "/?%&=+:@,;!$'()*")
        self.url = f"{parts.scheme}://{host}{port}{rest}"
        self.is_text = config.format == "ntfy" or (config.format == "auto" and "ntfy" in self.host)
        self.headers = {
            "Content-Type": "text/plain; charset=utf-8" if self.is_text else "application/json",
            "User-Agent": f"Earmark/{VERSION}",
        }
        if parts.username is not None:
            login = f"{unquote(parts.username)}:{unquote(parts.password or '')}".encode()
            self.headers["Authorization"] = f"Basic {base64.b64encode(login).decode()}"

    def request(self, start: EventMessage) -> urllib.request.Request:
        body = _in_words(start).encode() if self.is_text else msgspec.json.encode(start)
        return urllib.request.Request(self.url, body, self.headers)


def _in_words(start: EventMessage) -> str:
    where = f"{start.device}, {start.input}" if start.input else start.device
    when = datetime.fromisoformat(start.onset).astimezone()
    day = "" if when.date() == date.fromtimestamp(unix_s()) else f" on {when:%Y-%m-%d}"
    return f"{start.label} at {when:%H:%M:%S}{day} ({where}; score {start.score:.2f})"


class _NoRedirects(urllib.request.HTTPRedirectHandler):
    """One would turn the post into a GET, and could take the login to another host."""

    def redirect_request(self, *_: object, **__: object) -> None:
        return None


class Webhook(Sink):
    """Posts in order. What fails is tried again until it is too old, or newer alerts crowd it out.

    A post does not wait for the disk. Those that are still waiting in each round go in the outbox.
    """

    is_immediate = True

    def __init__(
        self, config: AlertsConfig, device: str, outbox: Outbox, wake: Callable[[], None]
    ) -> None:
        self._target, self._classes, self._device = Target(config), set(config.classes), device
        self._timeout_s = min(config.timeout_s, _LONGEST_TIMEOUT_S)
        self._opener = urllib.request.build_opener(_NoRedirects)
        self._outbox, self._wake = outbox, wake
        self._waiting = deque(outbox.posts.by_id.values())
        self._posting: Post | None = None
        self._lost = 0
        self._problem: str | None = None
        self._news = threading.Condition()
        self._backoff = Backoff(_FIRST_RETRY_S, _LONGEST_RETRY_S)
        self._is_finished = threading.Event()
        threading.Thread(target=self._keep_posting, name="webhook", daemon=True).start()

    def select(self, selection: Selection) -> None:
        self._classes.update(x for each in selection.alerts for x in each.classes)

    def put(self, event: Detection) -> None:
        if event.is_start and (not self._classes or event.label in self._classes):
            with self._news:
                self._waiting.append(Post(replace(event, lesson_match=None), uptime_s()))
                if len(self._waiting) > MAX_WAITING:
                    del self._waiting[1 if self._waiting[0] is self._posting else 0]
                    self._drop(f"over {MAX_WAITING} are waiting")
                self._news.notify_all()

    def work(self, heard_until: HeardUntil) -> None:
        with self._news:
            waiting = {post.start.id: post for post in self._waiting}
        stored = self._outbox.posts
        for event_id in stored.by_id.keys() - waiting.keys():
            stored.remove(event_id)
        for event_id, post in waiting.items():
            if event_id not in stored.by_id:
                stored.put(event_id, post)
        self.backlog = Backlog(
            alerts_waiting=len(waiting),
            alerts_lost=self._lost + stored.lost,
            problems=problems_among(self._problem),
        )

    def _keep_posting(self) -> None:
        while not self._is_finished.is_set():
            with self._news:
                self._news.wait_for(lambda: self._waiting)
                self._posting = first = self._waiting[0]
            if self._age_s(first) > MAX_AGE_S:
                self._drop("it has waited for a day")
            elif wait_s := self._post(first.start):
                self._is_finished.wait(wait_s)
                continue
            with self._news:
                self._waiting.popleft()
                self._news.notify_all()
            self._wake()

    def _age_s(self, post: Post) -> float:
        then, now = self._outbox.with_true_clock(post.start).clock, read_clock()
        if then.boot_id == now.boot_id:
            return uptime_s() - post.queued_uptime_s
        if then.synced and now.synced:
            return now.boot_unix_s + uptime_s() - then.boot_unix_s - post.queued_uptime_s
        return uptime_s()  # how long the device was off is unknown

    def _drop(self, why: str) -> None:
        with self._news:
            self._lost += 1
        _log.warning("An alert for %s was dropped: %s", self._target.host, why)

    def _post(self, start: Detection) -> float:
        """How long to wait before it is tried again, or 0 if it is done with."""
        request = self._target.request(self._outbox.with_true_clock(start).to_message(self._device))
        try:
            self._opener.open(request, timeout=self._timeout_s).close()
        except urllib.error.HTTPError as error:
            with error:
                self._note_fault(f"it answered {error.code}")
                asked = error.headers.get("Retry-After", "")
            if error.code < 500 and error.code not in _PASSING_STATUSES:
                self._drop(f"it answered {error.code}")
                return 0
            asked_s = int(asked) if re.fullmatch(r"[0-9]{1,6}", asked) else 0
            return max(self._backoff.next_s(), min(asked_s, _LONGEST_RETRY_S))
        except (OSError, http.client.HTTPException) as error:
            reason = getattr(error, "reason", error)
            self._note_fault(getattr(reason, "strerror", None) or type(reason).__name__)
            return self._backoff.next_s()
        self._backoff.reset()
        self._problem = None
        return 0

    def _note_fault(self, why: str) -> None:
        problem = f"Alerts do not reach {self._target.host}: {why}. Check alerts.url."
        if problem != self._problem:
            _log.warning("%s", problem)
            self._problem = problem
            self._wake()

    def finish(self, patience_s: float | None) -> None:
        """Go on for so long, or for one timeout."""
        with self._news:
            self._news.wait_for(lambda: not self._waiting, patience_s or self._timeout_s)
        self._is_finished.set()

    def close(self) -> None:
        self.work({})
        self._outbox.save()
        if kept := self.backlog.alerts_waiting - self._outbox.posts.unsaved:
            _log.warning(
                "%d alerts are kept, and go to %s on the next run", kept, self._target.host
            )
