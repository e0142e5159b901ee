"""The dashboard's web server. It only reads."""

import re
from collections.abc import Iterator
from contextlib import closing
from itertools import islice
from pathlib import Path

import flask
from werkzeug import Response

from earmark.config.web_address import check_token
from earmark.errors import EarmarkError
from earmark.support.names import printable
from earmark.web import server
from earmark.web.colours import likely_labels
from earmark_host.fleet import event_map, event_pages, grid, overview, queries, tables
from earmark_host.fleet.activity import END_OF_TIME_MS, MAX_HOURS, hourly_activity
from earmark_host.fleet.database import Database
from earmark_host.fleet.tiles import Tiles
from earmark_host.separation.spec import STEMS
from earmark_host.serving.store import CLIP, folder_of

_FILES = {"clip": CLIP, **{stem: f"{stem}.wav" for stem in STEMS}}
# There are no stored sums by device, so the events of many devices would take too long to add up.
_MAX_FOUND_DEVICES = overview.PAGE_DEVICES
_MAX_AREAS = 16
_CHUNK_LINES = 1_000
_DOWNLOAD_TYPES = {"csv": "text/csv", "geojson": "application/geo+json"}


def _moment_ms(name: str) -> int | None:
    given = flask.request.args.get(name)
    return int(server.number(name, 0, 0, END_OF_TIME_MS)) if given else None


def _wanted(database: Database) -> tuple[queries.Filter, int | None]:
    """The request's filter, and how many devices its `find` finds."""
    given, found = flask.request.args, None
    devices, classes, inputs = (
        list(filter(None, given.getlist(name)[:100])) for name in ("device", "class", "input")
    )
    if not devices and given.get("find", "").strip():
        found = len(names := queries.names_like(database, given["find"]))
        # No device has the empty name.
        devices = (names or [""]) if found <= _MAX_FOUND_DEVICES else []
    areas = list(filter(None, given.get("area", "").split(",")))
    if len(areas) > _MAX_AREAS or not all(re.fullmatch(grid.AREA_PATTERN, x) for x in areas):
        flask.abort(400, f"The area must be up to {_MAX_AREAS} quadkeys, as the map gives them.")
    since_ms, until_ms = _moment_ms("since"), _moment_ms("until")
    return queries.Filter(devices, classes, since_ms, until_ms, inputs, areas), found


def _box() -> grid.Box:
    west, east = (server.number(x, getattr(grid.WORLD, x), -180, 180) for x in ("west", "east"))
    south, north = (server.number(x, getattr(grid.WORLD, x), -90, 90) for x in ("south", "north"))
    return grid.Box(west, min(south, north), east, max(south, north))


def _download_chunks(url: str, wanted: queries.Filter, suffix: str) -> Iterator[str]:
    with closing(Database(url)) as database:
        rows = queries.events(database, wanted, event_pages.narrowest_index(database, wanted))
        if suffix == "geojson":
            lines = tables.geojson_lines(rows)
        else:
            lines = tables.table_lines(map(tables.flat_event, rows), tables.EVENT_COLUMNS, "excel")
        while chunk := "".join(islice(lines, _CHUNK_LINES)):
            yield chunk


def make_app(
    url: str, stems: Path | None, token: str | None, tiles: Tiles | None = None
) -> flask.Flask:
    static = Path(__file__).parent / "static"
    app = server.make_app("earmark", token, static, images_from=tiles.origin if tiles else "")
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
    def events() -> Response:
        with closing(Database(url)) as database:
            wanted, found = _wanted(database)
            page = event_pages.page(database, wanted, flask.request.args.get("before", ""))
        for row in page["events"]:
            row["audio"] = list(playable(row["device"], row["id"]))
        return server.as_json(page | {"found": found, "most_found": _MAX_FOUND_DEVICES})

    @app.get("/api/events.<any(csv, geojson):suffix>")
    def download(suffix: str) -> Response:
        with closing(Database(url)) as database:
            wanted, _ = _wanted(database)
        return flask.Response(
            _download_chunks(url, wanted, suffix),
            mimetype=_DOWNLOAD_TYPES[suffix],
            headers={"Content-Disposition": f'attachment; filename="earmark-events.{suffix}"'},
        )

    @app.get("/api/map")
    def points() -> Response:
        zoom = server.number("zoom", 0, 0, grid.LEVELS)
        with closing(Database(url)) as database:
            return server.as_json(event_map.points(database, _wanted(database)[0], _box(), zoom))

    @app.get("/api/extent")
    def extent() -> Response:
        with closing(Database(url)) as database:
            box = event_map.extent(database, _wanted(database)[0])
        return server.as_json({"extent": box and box._asdict()})

    @app.get("/api/devices")
    def devices() -> Response:
        given, page = flask.request.args, int(server.number("page", 1, 1, 2**31))
        part_of_name, group = given.get("find", ""), given.get("state", "all")
        with closing(Database(url)) as database:
            return server.as_json(overview.fleet(database, part_of_name, group, page))

    @app.get("/api/device")
    def device() -> Response:
        name = flask.request.args.get("device", "")
        with closing(Database(url)) as database:
            return server.as_json(overview.one_device(database, name))

    @app.get("/api/activity")
    def activity() -> Response:
        hours = int(server.number("hours", 24, 1, MAX_HOURS))
        with closing(Database(url)) as database:
            return server.as_json(hourly_activity(database, _wanted(database)[0], hours))

    @app.get("/api/classes")
    def classes() -> Response:
        with closing(Database(url)) as database:
            labels, has_places = queries.labels(database), event_map.has_places(database)
        answer = {"labels": labels, "colour_order": likely_labels(set(labels))}
        return server.as_json(answer | {"has_places": has_places, "tiles": tiles})

    @app.get("/audio")
    def audio() -> Response:
        device, event_id, part = (
            flask.request.args.get(name, "") for name in ("device", "id", "part")
        )
        path = playable(device, event_id).get(part) if device and event_id else None
        return flask.send_file(path) if path else flask.abort(404)

    return app


def dashboard_app(
    url: str, stems: Path | None, host: str, token: str | None, tiles: Tiles | None = None
) -> flask.Flask:
    """Once the token and the database have been checked."""
    check_token(host, token, "EARMARK_DASHBOARD_TOKEN")
    Database(url).close()
    return make_app(url, stems, token, tiles)
