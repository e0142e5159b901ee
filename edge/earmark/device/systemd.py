"""Readiness and the watchdog, for systemd or a container's health check. Silent without them."""

import contextlib
import os
import socket
from pathlib import Path

HEARTBEAT_VARIABLE = "EARMARK_HEARTBEAT_FILE"
_HEARTBEAT_S = 10.0


class Systemd:
    """Tells the service manager how the device is.

    A container has no notification socket. Its health check looks at the age of a file instead.
    """

    def __init__(self) -> None:
        address = os.environ.get("NOTIFY_SOCKET", "")
        self._address = f"\0{address[1:]}" if address.startswith("@") else address
        period_us = os.environ.get("WATCHDOG_USEC", "")
        self.feed_every_s = int(period_us) / 4e6 if period_us.isdigit() and int(period_us) else None
        self._heartbeat = os.environ.get(HEARTBEAT_VARIABLE)
        if self._heartbeat:
            self.feed_every_s = min(self.feed_every_s or _HEARTBEAT_S, _HEARTBEAT_S)

    @property
    def present(self) -> bool:
        return bool(self._address or self._heartbeat)

    def notify(self, text: str) -> None:
        if not self._address:
            return
        with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sock:
            sock.setblocking(False)
            sock.sendto(text.encode(errors="replace"), self._address)

    def feed_watchdog(self) -> None:
        if self.feed_every_s:
            self.notify("WATCHDOG=1")
        if self._heartbeat:
            # A file that cannot be touched fails the health check, which is how it shows.
            with contextlib.suppress(OSError):
                Path(self._heartbeat).touch()
