"""A stream's address. Cameras put secrets in the login, the path and the query alike."""

import ipaddress
import os
import re
from dataclasses import dataclass, field

from earmark.errors import SettingError

DEFAULT_PORTS = {"rtsp": 554, "rtsps": 322, "http": 80, "https": 443}
_PARTS = re.compile(r"\s*([a-zA-Z][a-zA-Z0-9+.-]*)://([^/?#]*)(.*)", re.DOTALL)
_HOST_AND_PORT = re.compile(r"(\[[0-9a-fA-F:.]+(?:%[\w.-]+)?\]|[\w.-]+)(?::([0-9]{0,5}))?")
# What is left of an address with a slip in its "://", or once it has been taken for a path.
_STREAM_SCHEME = re.compile(rf"\s*({'|'.join(DEFAULT_PORTS)})(:[/\\]|//)", re.IGNORECASE)
_LOGIN_WITHOUT_SCHEME = re.compile(r"[^/:@\s]+:[^/@]*@[\w.-]+(:[0-9]+)?(/|\Z)")
_AT_IN_A_VALUE = re.compile(r"[^@]*\w=[^=@][^@]*@")
_HIDDEN = "..."


@dataclass(frozen=True)
class Address:
    """An address that Earmark can open. Only `shown` may be written anywhere."""

    url: str = field(repr=False)
    scheme: str
    host: str = field(repr=False)
    port: int = field(repr=False)
    shown: str


def looks_like_address(text: str) -> bool:
    return "://" in text or bool(_STREAM_SCHEME.match(text) or _LOGIN_WITHOUT_SCHEME.match(text))


def redact(url: str) -> str:
    """The scheme, host and port. Even these are left out if they could be part of a password."""
    if not (parts := _PARTS.fullmatch(url)):
        scheme = _STREAM_SCHEME.match(url)
        return f"{scheme[1].lower()}://{_HIDDEN}" if scheme else "an address with no scheme"
    scheme_name, authority, rest = parts.groups()
    server = _HOST_AND_PORT.fullmatch(authority.rpartition("@")[2].rstrip())
    # In "me:12/34@camera" the password holds a slash, and "me:12" only looks like a server.
    in_doubt = ":" in authority and "@" in rest and not _AT_IN_A_VALUE.match(rest)
    is_safe = server and (not in_doubt or _is_ip_address(server[1]))
    return f"{scheme_name.lower()}://{server[0] if server and is_safe else _HIDDEN}"


def _is_ip_address(host: str) -> bool:
    try:
        ipaddress.ip_address(host.strip("[]"))
    except ValueError:
        return False
    return True


def parse_address(url: str, name: str | None = None) -> Address:
    """`name` is shown in place of the address."""
    shown, parts = name or redact(url), _PARTS.fullmatch(url.strip())
    if not parts or (scheme := parts[1].lower()) not in DEFAULT_PORTS:
        schemes = ", ".join(f"{scheme}://" for scheme in DEFAULT_PORTS)
        raise SettingError(f"Earmark cannot listen to {shown}", f"Use {schemes}, a file, - or mic.")
    server = _HOST_AND_PORT.fullmatch(parts[2].rpartition("@")[2])
    if not server or int(server[2] or 0) > 65_535:
        raise SettingError(
            f"The address of {shown} has no valid host and port",
            "Write SCHEME://USER:PASSWORD@HOST:PORT/PATH. In a password, write / as %2F, "
            "? as %3F and # as %23.",
        )
    port = int(server[2] or DEFAULT_PORTS[scheme])
    return Address(f"{scheme}://{parts[2]}{parts[3]}", scheme, server[1].strip("[]"), port, shown)


def is_microphone(name: str) -> bool:
    return name == "mic" or name.startswith("mic:")


def is_live(name: str) -> bool:
    return is_microphone(name) or is_stream(name)


def is_stream(name: str) -> bool:
    """Also a mistyped address, which as a missing file would be shown with its password."""
    return "://" in name or (looks_like_address(name) and not os.path.lexists(name))
