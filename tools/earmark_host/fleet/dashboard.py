"""The dashboard's web server. It only reads."""

from contextlib import closing
from pathlib import Path
from typing import Any

import flask
from werkzeug import Response

from earmark.config.web_address import check_token
from earmark.errors import EarmarkError
from earmark.support.names import printable
from earmark.web import server
from earmark.web.colours import likely_labels
from earmark_host.fleet import queries
from earmark_host.fleet.activity import hourly_activity
from earmark_host.fleet.database import Database
from earmark_host.separation.spec import STEMS
from earmark_host.serving.store import CLIP, folder_of

_FILES = {"clip": CLIP, **{stem: f"{stem}.wav" for stem in STEMS}}
_SHOWN_EVENTS, _SHOWN_DEVICES, _MAX_DEVICES, _MAX_HOURS = 40, 24, 5_000, 168


def _number(name: str, default: int, highest: int) -> int:
    return int(server.number(name, default, 1, highest))


def _wanted() -> queries.Filter:
    given = flask.request.args
    until_ms = _number("until", 0, 2**43) if "until" in given else None
    devices, classes, inputs = (given.getlist(name)[:100] for name in ("device", "class", "input"))
    return queries.Filter(devices, classes, None, until_ms, inputs)


def make_app(url: str, stems: Path | None, token: str | None) -> flask.Flask:
    app = server.make_app("earmark", token, Path(__file__).parent / "static")
    app.config["MAX_CONTENT_LENGTH"] = 4_096  # only the token is ever sent

    @app.errorhandler(EarmarkError)
    def explain(error: EarmarkError) -> Response:
        """Here the fault is always the database's, and never the request's."""
        return server.as_json({"error": printable(str(error))}, 503)

    def playable(device: str, event_id: str) -> dict[str, Path]:
        paths = {
            part: folder_of(stems, device, event_id) / name
            for part, name in _FILES.items()
            if stems
        }
        return {part: path.absolute() for part, path in paths.items() if path.is_file()}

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
            named, labels = queries.Filter(_wanted().devices), queries.labels(database)
            return {
                "devices": queries.devices(
                    database, named, state if state in queries.STATES else None, count
                ),
                "states": queries.state_counts(database),
                "malformed": queries.malformed_count(database),
                "labels": labels,
                "colour_order": likely_labels(set(labels)),
            }

    @app.get("/api/activity")
    def activity() -> dict[str, Any]:
        with closing(Database(url)) as database:
            return hourly_activity(database, _wanted(), _number("hours", 24, _MAX_HOURS))

    @app.get("/audio")
    def audio() -> Response:
        device, event_id, part = (
            flask.request.args.get(name, "") for name in ("device", "id", "part")
        )
        path = playable(device, event_id).get(part) if device and event_id else None
        return flask.send_file(path) if path else flask.abort(404)

    return app


def dashboard_app(url: str, stems: Path | None, host: str, token: str | None) -> flask.Flask:
    """Once the token and the database have been checked."""
    check_token(host, token, "EARMARK_DASHBOARD_TOKEN")
    Database(url).close()
    return make_app(url, stems, token)
