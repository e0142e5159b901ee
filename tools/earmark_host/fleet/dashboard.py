"""The dashboard's web server. It only reads."""

import hashlib
import hmac
import ipaddress
import logging
from contextlib import closing
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import flask
import waitress
from werkzeug import Response

from earmark.errors import EarmarkError, SettingError
from earmark_host.fleet import queries
from earmark_host.fleet.database import Database
from earmark_host.separation.spec import STEMS
from earmark_host.serving.store import CLIP, folder_of

MIN_TOKEN_LENGTH = 16
_FILES = {"clip": CLIP, **{stem: f"{stem}.wav" for stem in STEMS}}
_SHOWN_EVENTS, _SHOWN_DEVICES, _MAX_DEVICES, _MAX_HOURS = 40, 24, 5_000, 168
_COOKIE = "earmark"
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src data:; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
}


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def _same(given: str, secret: str) -> bool:
    return hmac.compare_digest(given.encode(errors="replace"), secret.encode(errors="replace"))


def _guard(app: flask.Flask, token: str | None) -> None:
    cookie = hashlib.sha256(f"cookie {token}".encode(errors="replace")).hexdigest()

    @app.before_request
    def admit() -> Response | tuple[Response, int] | None:
        request = flask.request
        if not token:
            # Else any web page could point a name of its own at this port, and read it.
            return (
                None
                if is_loopback(urlsplit(f"//{request.host}").hostname or "")
                else flask.abort(403)
            )
        if _same(request.values.get("token", ""), token):
            response = flask.redirect("./", 303)
            response.set_cookie(_COOKIE, cookie, max_age=30 * 86_400, httponly=True, samesite="Lax")
            return response
        bearer = request.headers.get("Authorization", "")
        admitted = _same(request.cookies.get(_COOKIE, ""), cookie) or _same(
            bearer, f"Bearer {token}"
        )
        return (
            None
            if admitted or request.path == "/static/page.css"
            else (app.send_static_file("login.html"), 401)
        )

    @app.after_request
    def restrict(response: Response) -> Response:
        response.headers.update(_HEADERS)
        return response


def _number(name: str, default: int, highest: int) -> int:
    return min(max(flask.request.args.get(name, default, type=int), 1), highest)


def _wanted() -> queries.Filter:
    given = flask.request.args
    until_ms = _number("until", 0, 2**43) if "until" in given else None
    devices, classes, inputs = (given.getlist(name)[:100] for name in ("device", "class", "input"))
    return queries.Filter(devices, classes, None, until_ms, inputs)


def make_app(url: str, stems: Path | None, token: str | None) -> flask.Flask:
    app = flask.Flask(__name__)
    app.config["MAX_CONTENT_LENGTH"] = 4_096
    _guard(app, token)

    def playable(device: str, event_id: str) -> dict[str, Path]:
        paths = {
            part: folder_of(stems, device, event_id) / name
            for part, name in _FILES.items()
            if stems
        }
        return {part: path.absolute() for part, path in paths.items() if path.is_file()}

    @app.errorhandler(EarmarkError)
    def explain(error: EarmarkError) -> tuple[dict[str, str], int]:
        return {"error": str(error)}, 503

    @app.get("/")
    def index() -> Response:
        return app.send_static_file("index.html")

    @app.get("/api/events")
    def events() -> dict[str, Any]:
        with closing(Database(url)) as database:
            rows = queries.latest_events(database, _wanted(), _SHOWN_EVENTS)
        return {
            "events": [row | {"audio": list(playable(row["device"], row["id"]))} for row in rows]
        }

    @app.get("/api/devices")
    def devices() -> dict[str, Any]:
        state, count = (
            flask.request.args.get("state"),
            _number("count", _SHOWN_DEVICES, _MAX_DEVICES),
        )
        with closing(Database(url)) as database:
            named = queries.Filter(_wanted().devices)
            return {
                "devices": queries.devices(
                    database, named, state if state in queries.STATES else None, count
                ),
                "states": queries.state_counts(database),
                "malformed": queries.malformed_count(database),
                "labels": queries.labels(database),
            }

    @app.get("/api/activity")
    def activity() -> dict[str, Any]:
        with closing(Database(url)) as database:
            return queries.activity(database, _wanted(), _number("hours", 24, _MAX_HOURS))

    @app.get("/audio")
    def audio() -> Response:
        device, event_id, part = (
            flask.request.args.get(name, "") for name in ("device", "id", "part")
        )
        path = playable(device, event_id).get(part) if device and event_id else None
        return flask.send_file(path) if path else flask.abort(404)

    return app


def open_server(url: str, stems: Path | None, host: str, port: int, token: str | None) -> Any:
    """Bound, and ready to `run`."""
    if not (token or is_loopback(host)):
        raise SettingError(
            f"On {host} other machines could reach the dashboard, so it needs a token",
            "Set EARMARK_DASHBOARD_TOKEN, to the output of `openssl rand -hex 16` for example.",
        )
    if token and len(token) < MIN_TOKEN_LENGTH:
        raise SettingError(
            "The token is easy to guess", f"Use {MIN_TOKEN_LENGTH} characters or more."
        )
    Database(url).close()
    logging.getLogger("waitress.queue").setLevel(logging.ERROR)
    try:
        address = "127.0.0.1" if host == "localhost" else host
        app = make_app(url, stems, token)
        return waitress.create_server(app, host=address, port=port, max_request_body_size=4_096)
    except (OSError, ValueError) as error:
        cause = f"Cannot listen on {host}:{port}: {getattr(error, 'strerror', None) or error}"
        raise EarmarkError(cause, "Give another --host or --port.") from error
