"""Where a page is served, and whether that needs a token."""

import ipaddress
import os
import re
import socket
from typing import NamedTuple

from earmark.config.schema import WEB_TOKEN_VARIABLE
from earmark.errors import SettingError

MIN_TOKEN_LENGTH = 16
LOOPBACK = "127.0.0.1"


class Address(NamedTuple):
    """A port of 0 means any free one."""

    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def url(self) -> str:
        is_every = self.host in ("0.0.0.0", "::")
        return f"http://{self._replace(host=socket.gethostname()) if is_every else self}/"


def parse_address(text: str) -> Address:
    """From `[HOST:]PORT`."""
    match = re.fullmatch(r"(?:(?:\[([0-9a-fA-F:.]+)\]|([\w.-]+)):)?([0-9]{1,5})", text.strip())
    if not match or int(match[3]) > 65_535:
        fix = "Write a port, such as 8751, or a host and a port, such as 0.0.0.0:8751."
        raise SettingError(f"{text[:80]!r} is not an address to serve a page on", fix)
    return Address(match[1] or match[2] or LOOPBACK, int(match[3]))


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def page_token(host: str) -> str | None:
    """Of a device's page, or of the review page."""
    token = os.environ.get(WEB_TOKEN_VARIABLE) or None
    check_token(host, token, WEB_TOKEN_VARIABLE)
    return token


def check_token(host: str, token: str | None, variable: str) -> None:
    """Only a page on loopback may go without one. `variable` is where a user sets it."""
    if not (token or is_loopback(host)):
        raise SettingError(
            f"On {host} other machines could reach the page, so it needs a token",
            f"Set {variable}, to the output of `openssl rand -hex 16` for example.",
        )
    if token and len(token) < MIN_TOKEN_LENGTH:
        raise SettingError(
            "The token is easy to guess", f"Use {MIN_TOKEN_LENGTH} characters or more."
        )
