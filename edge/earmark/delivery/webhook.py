"""Posts a notice to a web address: as JSON, or as ntfy, Slack, Discord or Telegram want it."""

import base64
import contextlib
import http.client
import re
import urllib.error
import urllib.request
from urllib.parse import parse_qsl, quote, unquote, urlsplit

import msgspec

from earmark.config.schema import AlertsConfig
from earmark.delivery.notice import (
    LONGEST_TIMEOUT_S,
    NoAnswerError,
    Notice,
    NotSentError,
    for_discord,
    for_slack,
    refusal,
    url_of,
    without_mentions,
)
from earmark.errors import SettingError
from earmark.version import VERSION

# By the host and the path, in this order. Slack's workflows take any JSON, and so are not here.
_FORMATS = {
    "ntfy": r"[^/]*ntfy",
    "slack": r"hooks\.slack(-gov)?\.com/services/|(\w+\.)?discord(app)?\.com/api/.*/slack$",
    "discord": r"(\w+\.)?discord(app)?\.com/api/",
    "telegram": r"api\.telegram\.org/",
}
_NTFY_PRIORITIES = {"low": "low", "normal": "default", "urgent": "max"}
_DISCORD_SILENT = 4_096
_ANSWER_BYTES = 2_000
_FAULTS = (OSError, ValueError, http.client.HTTPException)


class _NoRedirects(urllib.request.HTTPRedirectHandler):
    """One would turn the post into a GET, and could take the login to another host."""

    def redirect_request(self, *_: object, **__: object) -> None:
        return None


class Webhook:
    """An `alerts.url` that begins with http. Its path may be a secret, so its name is its host."""

    def __init__(self, config: AlertsConfig) -> None:
        self._given_url = url_of(config)
        try:
            parts = urlsplit(self._given_url)
            self.name = (parts.hostname or "").encode("idna").decode()
            is_valid = parts.scheme in ("http", "https") and re.fullmatch(r"[\w.:-]+", self.name)
            port = "" if parts.port is None else f":{parts.port}"
        except ValueError:
            is_valid = False
        if not is_valid:
            fix = "Write it as https://HOST/PATH, or as an Apprise URL such as ntfy://TOPIC."
            raise SettingError("alerts.url is not a web address", fix)
        host = f"[{self.name}]" if ":" in self.name else self.name
        rest = quote(parts.path + (f"?{parts.query}" if parts.query else ""), "/?%&=+:@,;!$'()*")
        self._url = f"{parts.scheme}://{host}{port}{rest}"
        self._query = {key.lower(): value for key, value in parse_qsl(parts.query)}
        known = (name for name, form in _FORMATS.items() if re.match(form, host + parts.path))
        self._format = next(known, "json") if config.format == "auto" else config.format
        self.is_for_people = self._format != "json"
        if self._format == "telegram":
            self._url = self._url.partition("?")[0]  # the query goes in the body
            self._query.pop("parse_mode", None)
            if not ("chat_id" in self._query and self._url.lower().endswith("/sendmessage")):
                fix = "Write it as https://api.telegram.org/botTOKEN/sendMessage?chat_id=NUMBER."
                raise SettingError("alerts.url does not say which Telegram chat to write to", fix)
        self._headers = {"Content-Type": "application/json", "User-Agent": f"Earmark/{VERSION}"}
        if parts.username is not None:
            login = f"{unquote(parts.username)}:{unquote(parts.password or '')}".encode()
            self._headers["Authorization"] = f"Basic {base64.b64encode(login).decode()}"
        self._timeout_s = min(config.timeout_s, LONGEST_TIMEOUT_S)
        self._opener = urllib.request.build_opener(_NoRedirects)

    def send(self, notice: Notice) -> None:
        if self._format == "ntfy":
            body, headers = notice.body.encode(), self._headers | self._ntfy_headers(notice)
        else:
            body, headers = msgspec.json.encode(self._message(notice)), self._headers
        request = urllib.request.Request(self._url, body, headers)
        try:
            self._opener.open(request, timeout=self._timeout_s).close()
        except urllib.error.HTTPError as error:
            text, asked = "", error.headers.get("Retry-After", "")
            with error, contextlib.suppress(*_FAULTS):
                text = error.read1(_ANSWER_BYTES).decode(errors="replace")
            asked_s = int(asked) if re.fullmatch(r"[0-9]{1,6}", asked) else 0
            raise refusal(error.code, text, self._given_url, asked_s) from None
        except TimeoutError:  # one before the request has gone out comes as a URLError
            raise NoAnswerError from None
        except _FAULTS as error:
            reason = getattr(error, "reason", error)
            why = getattr(reason, "strerror", None) or type(reason).__name__
            raise NotSentError(why, may_pass=True) from None

    def _ntfy_headers(self, notice: Notice) -> dict[str, str]:
        """ntfy prefers a header to the query, so what the user put there gets none."""
        headers, title = {"Content-Type": "text/plain; charset=utf-8"}, notice.title
        if not title.isascii() or "=?" in title:
            title = f"=?UTF-8?B?{base64.b64encode(title.encode()).decode()}?="
        if self._query.keys().isdisjoint(("x-title", "title", "t")):
            headers["Title"] = title
        if self._query.keys().isdisjoint(("x-priority", "priority", "prio", "p")):
            headers["Priority"] = _NTFY_PRIORITIES[notice.urgency]
        return headers

    def _message(self, notice: Notice) -> object:
        title, body, is_low = notice.title, notice.body, notice.urgency == "low"
        if self._format == "slack":
            return {"text": for_slack(f"{title}\n{body}"), "mrkdwn": False}
        if self._format == "discord":
            return {
                "content": f"{for_discord(title)}\n{for_discord(body)}",
                "allowed_mentions": {"parse": []},
                "flags": _DISCORD_SILENT if is_low else 0,
            }
        if self._format == "telegram":
            text = without_mentions(f"{title}\n{body}")
            return {"disable_notification": is_low, **self._query, "text": text}
        return notice.start
