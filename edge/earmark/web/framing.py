"""Lets the origins of `web.shown_in` show a page in a frame, and lets people sign in there.

Over plain HTTP, a browser keeps no cookie for a frame inside another site. Such a frame gets its
key as the start of its path instead, which the page's relative links then carry. Unlike a cookie,
a path is never added to another site's requests.
"""

import re
from collections.abc import Iterable, Sequence
from urllib.parse import quote, urlencode
from wsgiref.types import StartResponse, WSGIEnvironment

import flask
from werkzeug import Response

from earmark.errors import SettingError

# The hosts that a Content-Security-Policy can name, less its wildcards.
_ORIGIN = re.compile(r"(https?://[a-z0-9-]+(?:\.[a-z0-9-]+)*(?::([0-9]{1,5}))?)/?", re.I | re.A)
_KEYED_PATH = re.compile(r"/framed/([0-9a-f]+)(/.*)", re.S)
_KEY = "earmark.frame_key"
_TRIED = "cookie-tried"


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


def accept_keys(app: flask.Flask) -> None:
    """Serves every route under /framed/KEY too. The key is not checked here."""
    serve = app.wsgi_app

    def take_key(environ: WSGIEnvironment, start: StartResponse) -> Iterable[bytes]:
        if match := _KEYED_PATH.fullmatch(environ.get("PATH_INFO", "")):
            environ[_KEY], environ["PATH_INFO"] = match.groups()
        return serve(environ, start)

    app.wsgi_app = take_key  # type: ignore[method-assign,assignment]


def given_key() -> str:
    return str(flask.request.environ.get(_KEY, ""))


def plain_root() -> str:
    """Returns the page's own address without any key. It is relative, for the sake of proxies."""
    return "./" + "../" * (flask.request.path.count("/") - 1 + 2 * bool(given_key()))


def next_step(has_token: bool, has_cookie: bool, key: str) -> Response | None:
    """Leads a browser that has the token or the key to the address at which it can stay.

    The caller sets the cookie on each redirect. Only a browser that does not send it back gets or
    keeps the key, which therefore stays out of address bars and printed pages.
    """
    request = flask.request
    kept = [x for x in request.args.items(multi=True) if x[0] not in ("token", _TRIED)]
    path = "" if has_token else quote(request.path.lstrip("/"))
    if has_cookie:
        return flask.redirect(f"{plain_root()}{path}?{urlencode(kept)}".rstrip("?"), 303)
    if _TRIED not in request.args:
        return flask.redirect(f"?{urlencode([*request.args.items(multi=True), (_TRIED, 1)])}", 307)
    if has_token:
        return flask.redirect(f"{plain_root()}framed/{key}/?{urlencode([*kept, (_TRIED, 1)])}", 303)
    return None
