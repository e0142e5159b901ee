"""Lets the origins of `web.shown_in` show a page in a frame, and lets people sign in there.

Over plain HTTP, a browser keeps no cookie for a frame inside another site. Such a frame gets a key
instead, which connection.js takes out of the address at once and then sends in a header. So no link
and no printed page holds it, and no other site's request can have it added.
"""

import re
from collections.abc import Sequence
from urllib.parse import urlencode

import flask
from werkzeug import Response

from earmark.errors import SettingError

# The hosts that a Content-Security-Policy can name, less its wildcards.
_ORIGIN = re.compile(r"(https?://[a-z0-9-]+(?:\.[a-z0-9-]+)*(?::([0-9]{1,5}))?)/?", re.I | re.A)
_KEY, _TRIED = "frame-key", "cookie-tried"


def frame_ancestors(shown_in: Sequence[str]) -> str:
    origins = []
    for address in shown_in:
        match = _ORIGIN.fullmatch(address.strip())
        if not match or int(match[2] or 0) > 65_535:
            raise SettingError(
                f"web.shown_in has {address[:80]!r}, which is not an origin",
                "Write the scheme, the host's name or IPv4 address, and any port, with no path, "
                "as in http://homeassistant.local:8123.",
            )
        origins.append(match[1].lower())
    return " ".join(origins)


def given_key() -> str:
    """Only the page itself is given for a key in the address, since it can send no header."""
    request = flask.request
    return request.headers.get(_KEY) or (request.path == "/" and request.args.get(_KEY)) or ""


def is_code(path: str) -> bool:
    """A frame sends no key when it loads scripts and styles, which are the same on every device."""
    return path.startswith(("/static/", "/parts/"))


def next_step(has_cookie: bool, key: str) -> Response:
    """Leads a browser that has the token to the page.

    The caller sets the cookie on each redirect, and only a browser that drops it gets the key.
    """
    given = list(flask.request.args.items(multi=True))
    kept = [x for x in given if x[0] not in ("token", _TRIED, _KEY)]
    if has_cookie:
        return flask.redirect(f"./?{urlencode(kept)}".rstrip("?"), 303)
    if _TRIED not in flask.request.args:
        return flask.redirect(f"?{urlencode([*given, (_TRIED, 1)])}", 307)
    return flask.redirect(f"./?{urlencode([*kept, (_KEY, key)])}", 303)
