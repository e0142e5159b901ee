"""Readiness and the watchdog, by systemd's notification socket. Silent without systemd."""

import contextlib
import os
import socket


class Systemd:
    """Tells the service manager how the device is."""

    def __init__(self) -> None:
        address = os.environ.get("NOTIFY_SOCKET", "")
        self._address = f"\0{address[1:]}" if address.startswith("@") else address
        period_us = os.environ.get("WATCHDOG_USEC", "")
        self.feed_every_s = int(period_us) / 4e6 if period_us.isdigit() and int(period_us) else None

    @property
    def present(self) -> bool:
        return bool(self._address)

    def notify(self, text: str) -> None:
        if not self._address:
            return
        with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sock:
            sock.setblocking(False)
            sock.sendto(text.encode(errors="replace"), self._address)

    def feed_watchdog(self) -> None:
        if self.feed_every_s:
            self.notify("WATCHDOG=1")
