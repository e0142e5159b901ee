"""Sends notices of the chosen sounds to the addresses in the alerts."""

import urllib.request
from collections.abc import Sequence

from earmark.config.schema import AlertsConfig
from earmark.delivery.webhook import Target


def send_tests(alerts: Sequence[AlertsConfig], device: str) -> list[tuple[str, str | None]]:
    """Send a test notice for each alert that has a url, and wait for the answers.

    It returns a name for each that is safe to show, with None or the reason why it failed.
    """
    outcomes: list[tuple[str, str | None]] = []
    for target in (Target(each) for each in alerts if each.url):
        request = urllib.request.Request(target.url, f"Test of {device}".encode(), target.headers)
        try:
            urllib.request.urlopen(request, timeout=10).close()
            outcomes.append((target.host, None))
        except OSError as error:
            outcomes.append((target.host, type(error).__name__))
    return outcomes
