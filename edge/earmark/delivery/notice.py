"""A notice's words, and what the addresses that take one have in common."""

import re
from dataclasses import dataclass
from datetime import date, datetime
from typing import Protocol
from urllib.parse import unquote

import msgspec

from earmark.config.schema import AlertsConfig, Urgency
from earmark.messages.event import EventMessage
from earmark.support.clock import is_clock_set, unix_s

LONGEST_TIMEOUT_S = 10.0
_PASSING_STATUSES = (408, 425, 429)  # and all from 500
_LATE_S = 120.0
_REASON_CHARACTERS = 120
_ZERO_WIDTH_SPACE = "\u200b"


@dataclass(frozen=True)
class Notice:
    """What a phone shows of a sound. The title and the body are one line each."""

    start: EventMessage
    urgency: Urgency
    is_reminder: bool = False
    waited_s: float = 0.0  # at least

    @property
    def title(self) -> str:
        sound = self.start.label.replace("_", " ")
        goes_on = " goes on" if self.is_reminder else ""
        title = one_line(f"{sound[:1].upper()}{sound[1:]}{goes_on} ({self._place})")
        if self.waited_s < _LATE_S:
            return title
        hours, minutes = divmod(int(self.waited_s / 60), 60)
        return f"{title}, over {hours} h late" if hours else f"{title}, {minutes} min late"

    @property
    def body(self) -> str:
        start, when = self.start, datetime.fromisoformat(self.start.onset).astimezone()
        day = "" if when.date() == date.fromtimestamp(unix_s()) else f" on {when:%Y-%m-%d}"
        time = f"{when:%H:%M:%S}{day}" if is_clock_set(when.timestamp()) else "an unknown time"
        facts = [self._place, f"score {start.score:.2f}"]
        if start.level_dbfs is not msgspec.UNSET:
            facts.append(f"level {start.level_dbfs:.0f} dBFS")
        return one_line(f"{start.label} at {time} ({'; '.join(facts)})")

    @property
    def _place(self) -> str:
        return f"{self.start.device}, {self.start.input}" if self.start.input else self.start.device


class NotSentError(Exception):
    """It holds the reason, which is safe to show, and whether another try might work."""

    def __init__(
        self, reason: str, may_pass: bool, retry_after_s: float = 0, status: int | None = None
    ) -> None:
        super().__init__(reason)
        self.may_pass, self.retry_after_s, self.status = may_pass, retry_after_s, status


class NoAnswerError(NotSentError):
    """The server was reached but did not answer in time, so the notice may have arrived."""

    def __init__(self) -> None:
        super().__init__("it did not answer in time", may_pass=True)


class Target(Protocol):
    """A checked `alerts.url`. Several threads may send to it at once."""

    name: str  # all that is ever shown of the address
    is_for_people: bool  # a program gets every start as it is, unless the config says otherwise

    def send(self, notice: Notice) -> None:
        """Wait for the answer, and raise `NotSentError` unless it is good."""


def url_of(config: AlertsConfig) -> str:
    return (config.url or "").strip()


def refusal(status: int, text: str, url: str, retry_after_s: float = 0) -> NotSentError:
    """Describe a web server's answer."""
    said = f" ({words})" if (words := without_secrets(text, url)) else ""
    may_pass = status >= 500 or status in _PASSING_STATUSES
    return NotSentError(f"it answered {status}{said}", may_pass, retry_after_s, status)


def without_secrets(text: str, url: str) -> str:
    """Cut a server's words to one short line, without markup or any part of the address."""
    rest = url.partition("://")[2]
    rest = re.sub(r"(?<=[?&])[^=&]*=", "", rest)  # the names in a query are no secret
    pieces = {piece for form in (rest, unquote(rest)) for piece in re.split(r"[/:@?&#,]", form)}
    for piece in sorted(pieces - {""}, key=len, reverse=True):
        edges = ("", "") if len(piece) > 5 else (r"(?<![^\W_])", r"(?![^\W_])")
        text = re.sub(f"(?i){edges[0]}{re.escape(piece)}{edges[1]}", "...", text)
    text = re.sub(r"(?is)<(style|script).*?(</\1>|\Z)|<[^<>]*>", " ", text)
    text = re.sub(r"(?i)\b(basic|bearer) [\w+/=.-]+", r"\1 ...", text)
    if field := re.search(r'"(?:errors?|description|message)":\s*\[?"((?:[^"\\]|\\.)+)"', text):
        text = field[1]
    return one_line(text)[:_REASON_CHARACTERS]


def one_line(text: str) -> str:
    return " ".join("".join(x if x.isprintable() else " " for x in text).split())


def without_mentions(text: str) -> str:
    """Keep a chat from reading a name as @everyone or <!channel>. It looks the same."""
    return re.sub("[@<]", rf"\g<0>{_ZERO_WIDTH_SPACE}", text)


def for_slack(text: str) -> str:
    return without_mentions(text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;"))


def for_discord(text: str) -> str:
    """Discord reads every message as Markdown."""
    return without_mentions(re.sub(r"[\\*_~`|\[\]]|^[#>-]", r"\\\g<0>", text))
