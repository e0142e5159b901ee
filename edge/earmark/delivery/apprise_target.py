"""Sends a notice through Apprise, to an address such as ntfy://TOPIC or mailto://..."""

import importlib
import logging
import re
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from earmark.config.schema import AlertsConfig, Urgency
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
    without_secrets,
)
from earmark.errors import SettingError
from earmark.support.extras import needs_extra

with needs_extra("notify", "An alerts.url that does not begin with http"):
    import apprise


class _Service(NamedTuple):
    """The options that a service's URL gets, unless the user has set them."""

    plugin: str = ""  # loading one takes 12 MB, and letting Apprise search them all 32 MB
    always: str = ""
    low: str = ""
    urgent: str = ""
    escape: Callable[[str], str] = without_mentions


# Apprise's own picture is left out, since every phone would fetch it from a stranger's server.
_SERVICES = {
    "ntfys?": _Service("ntfy.NotifyNtfy", "image=no", "priority=low", "priority=max", str),
    "pover": _Service("pushover.NotifyPushover", "", "priority=moderate", "priority=high", str),
    "gotifys?": _Service("gotify.NotifyGotify", "", "priority=moderate", "priority=emergency", str),
    "tgram": _Service("telegram.NotifyTelegram", low="silent=yes"),
    "slack": _Service("slack.NotifySlack", "format=text&image=no", escape=for_slack),
    "discord": _Service("discord.NotifyDiscord", "avatar=no", "flags=4096", escape=for_discord),
    "mailtos?": _Service(
        "email.NotifyEmail",
        "format=text",
        "+X-Priority=5&+Importance=low",
        "+X-Priority=1&+Importance=high",
        str,
    ),
    "barks?": _Service("bark.NotifyBark", "image=no", "level=passive", "level=critical", str),
    "prowl": _Service("prowl.NotifyProwl", "", "priority=moderate", "priority=emergency", str),
}
_ASSET = apprise.AppriseAsset(app_id="Earmark", app_desc="Earmark", app_url="")
_FIX = "docs/notices.md shows how to write it."


class _Log(logging.Filter):
    """Apprise says why it failed only in its log, which also holds tokens. So it ends here."""

    def __init__(self) -> None:
        super().__init__()
        self._thread = threading.local()
        logger = logging.getLogger("apprise")
        logger.addFilter(self)
        logger.setLevel(logging.DEBUG)
        logging.getLogger("urllib3").setLevel(logging.CRITICAL)  # it names each request's path

    def filter(self, record: logging.LogRecord) -> bool:
        getattr(self._thread, "records", []).append(record)
        return False

    @contextmanager
    def of_this_thread(self) -> Iterator[list[logging.LogRecord]]:
        self._thread.records = []
        try:
            yield self._thread.records
        finally:
            del self._thread.records


_LOG = _Log()


class AppriseTarget:
    """Each notice gets a new plugin, so that none waits for Apprise's throttle."""

    is_for_people = True

    def __init__(self, config: AlertsConfig) -> None:
        self._url = url_of(config).replace("/#", "/%23")
        self._timeout_s = min(config.timeout_s, LONGEST_TIMEOUT_S)
        scheme = self._url.partition("://")[0].lower()
        known = (each for form, each in _SERVICES.items() if re.fullmatch(form, scheme))
        self._service = next(known, _Service())
        if config.format != "auto":
            raise SettingError(f"alerts.format does not apply to {scheme}://", "Remove it.")
        plugin = self._checked_plugin(scheme)
        self.name = str(plugin.service_name)

    def _checked_plugin(self, scheme: str) -> Any:
        with _LOG.of_this_thread() as records:
            try:
                plugin, faults = self._plugin("normal"), []
            except Exception as error:  # Apprise names no kinds
                plugin, faults = None, [str(error)]
        # It leaves out a wrong topic or recipient with only a warning.
        faults += [each for each in _warnings(records) if "invalid" in each.lower()]
        # It would take the server's name for a topic on the public ntfy.sh.
        if scheme.startswith("ntfy") and plugin is not None and plugin.port and not plugin.host:
            faults.append("it has a port, but no topic after it")
        if plugin is None or faults:
            why = f": {without_secrets(faults[0], self._url)}" if faults else ""
            raise SettingError(
                f"Apprise cannot use the {scheme}:// address in alerts.url{why}", _FIX
            )
        return plugin

    def _plugin(self, urgency: Urgency) -> Any:
        service, (address, _, query) = self._service, self._url.partition("?")
        timeouts = f"cto={self._timeout_s}&rto={self._timeout_s}"
        by_urgency = {"low": service.low, "normal": "", "urgent": service.urgent}[urgency]
        # A redirect would turn the post into a GET. Of two values for one option, the last counts.
        options = ("redirect=no", timeouts, service.always, by_urgency, query)
        url = f"{address}?{'&'.join(filter(None, options))}"
        if not service.plugin:
            return apprise.Apprise.instantiate(url, _ASSET, suppress_exceptions=False)
        module, _, name = service.plugin.partition(".")
        kind = getattr(importlib.import_module(f"apprise.plugins.{module}"), name)
        settings = kind.parse_url(url)
        return kind(**settings, asset=_ASSET) if settings else None

    def send(self, notice: Notice) -> None:
        title, body = map(self._service.escape, (notice.title, notice.body))
        kind = apprise.NotifyType.WARNING if notice.urgency == "urgent" else apprise.NotifyType.INFO
        with _LOG.of_this_thread() as records:
            try:
                is_sent = self._plugin(notice.urgency).notify(
                    body=body, title=title, notify_type=kind, body_format=apprise.NotifyFormat.TEXT
                )
            except Exception as error:
                raise NotSentError(f"Apprise failed with {type(error).__name__}", False) from None
        if not is_sent:
            raise self._failure(records)

    def _failure(self, records: list[logging.LogRecord]) -> NotSentError:
        warnings = " ".join(_warnings(records))
        details = (each.getMessage() for each in records)
        detail = next((x for x in details if x.startswith(("Response Det", "Socket Exc"))), "")
        # ntfy's codes have two more digits.
        if status := re.search(r"error=(\d{3})", warnings):
            body = re.sub(r"(?s)\AResponse Details:\s*b?['\"]?|['\"]\Z", "", detail)
            return refusal(int(status[1]), re.sub(r"\\[nrt]", " ", body), self._url)
        if smtp := re.search(r"\b([45]\d\d),? b['\"]([^'\"]*)", f"{detail} {warnings}"):
            said = without_secrets(smtp[2].replace(r"\n", " "), self._url)
            return NotSentError(f"it answered {smtp[1]} ({said})", smtp[1].startswith("4"))
        if re.search(r"Read timed out|unexpectedly closed: .*timed out", detail):
            return NoAnswerError()
        if detail.startswith("Socket") or "connection" in warnings.lower():
            cause = re.search(r"(?<=\d\] )[A-Z][a-z ]+|timed out|certificate verify failed", detail)
            return NotSentError(cause[0] if cause else "the connection failed", may_pass=True)
        return NotSentError(without_secrets(warnings, self._url) or "it gave no reason", False)


def _warnings(records: list[logging.LogRecord]) -> list[str]:
    return [each.getMessage() for each in records if each.levelno >= logging.WARNING]
