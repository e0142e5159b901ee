"""Sends test notices from the page, on a thread of their own, since a server may be slow."""

import math
import threading
from collections import deque

from earmark.errors import EarmarkError, SettingError
from earmark.settings.owner import SettingsOwner
from earmark.support.clock import uptime_s
from earmark.support.names import printable

# Services allow only so many messages a day, and real alarms must have them.
_SHORTEST_INTERVAL_S, _MOST_AN_HOUR = 10, 5


class NoticeTests:
    """Every window sees the outcome of the last test."""

    def __init__(self, settings: SettingsOwner, device: str) -> None:
        self._settings, self._device, self._lock = settings, device, threading.Lock()
        self._started_s = deque([-math.inf] * _MOST_AN_HOUR, _MOST_AN_HOUR)
        self._outcomes: list[tuple[str, str | None]] | None = []  # None while a test runs

    def view(self) -> dict[str, object]:
        outcomes = self._outcomes
        return {
            "addresses": sum(bool(each.url) for each in self._settings.current.alerts),
            "is_running": outcomes is None,
            "outcomes": [
                {"name": printable(name), "failure": failure and printable(failure)}
                for name, failure in outcomes or ()
            ],
        }

    def start(self) -> None:
        if not any(each.url for each in self._settings.current.alerts):
            raise SettingError("No alert has a url", "Add one to [[alerts]] in the config.")
        with self._lock:
            if self._outcomes is None:
                raise SettingError("The last test is still being sent", "Wait for its outcome.")
            allowed_s = max(self._started_s[-1] + _SHORTEST_INTERVAL_S, self._started_s[0] + 3_600)
            if (wait_s := allowed_s - uptime_s()) > 0:
                wait = f"{math.ceil(wait_s)} s" if wait_s < 60 else f"{math.ceil(wait_s / 60)} min"
                cause = "Tests are limited, so that they do not use up a service's allowance"
                raise SettingError(cause, f"Try again in {wait}.")
            self._started_s.append(uptime_s())
            self._outcomes = None
        threading.Thread(target=self._send, name="test notices", daemon=True).start()

    def _send(self) -> None:
        outcomes: list[tuple[str, str | None]] = [("The test", "It failed. See the log.")]
        try:
            from earmark.delivery.notices import send_tests

            outcomes = send_tests(self._settings.current.alerts, self._device)
        except EarmarkError as error:
            outcomes = [("The test", str(error))]
        finally:
            self._outcomes = outcomes
