"""The tile server that an operator may name as the map's background."""

import re
from dataclasses import dataclass

from earmark.errors import SettingError

# The origin goes into the page's security policy, which knows neither logins nor IPv6 addresses.
_TEMPLATE = re.compile(r"(https?://[a-z0-9.-]+(?::[0-9]{1,5})?)[/?][^\s#]*", re.I | re.ASCII)
_PLACEHOLDERS = {"{z}", "{x}", "{y}"}


@dataclass(frozen=True)
class Tiles:
    """These are images in Web Mercator, numbered from the north-west."""

    template: str
    attribution: str
    origin: str


def parse_tiles(template: str | None, attribution: str | None) -> Tiles | None:
    """No error repeats the template, which may hold a key."""
    template, attribution = (template or "").strip(), (attribution or "").strip()
    if not template:
        if attribution:
            raise SettingError("--tiles-attribution has no tiles to credit", "Give --tiles too.")
        return None
    parts = _TEMPLATE.fullmatch(template)
    if not parts or set(re.findall(r"\{[^}]*\}", template)) != _PLACEHOLDERS:
        raise SettingError(
            "The address of the tiles is not valid",
            "Write it as https://HOST/{z}/{x}/{y}.png, with one host's name or IPv4 address, "
            "no login and no other braces.",
        )
    if not attribution:
        fix = "Give --tiles-attribution the credit that their owner asks for."
        raise SettingError("The tiles have no attribution", fix)
    return Tiles(template, attribution, parts[1].lower())
