"""The routes that read the history: events, charts, the CSV file and the diary."""

from itertools import chain, pairwise

import flask
from werkzeug import Response

from earmark.delivery.history import History
from earmark.device.level_history import KEPT_DAYS, LevelHistory
from earmark.errors import SettingError
from earmark.web.device import events
from earmark.web.device.activity import activity
from earmark.web.device.diary import diary
from earmark.web.device.event_table import event_table
from earmark.web.device.queries import HEAVY_WORK, asked_edges, asked_filter
from earmark.web.server import as_json, number

_PAGE_EVENTS, _MAX_EVENTS = 100, 1_000
_LONGEST_DAY_MS = 26 * 3_600_000


def add_history_routes(app: flask.Flask, name: str, history: History, levels: LevelHistory) -> None:
    @app.get("/api/events")
    def latest() -> Response:
        count = int(number("limit", _PAGE_EVENTS, 1, _MAX_EVENTS))
        before = flask.request.args.get("before", "")
        found = events.latest_events(history, name, asked_filter(), count + 1, before)
        more = {"next": events.place_of(found[count - 1])} if len(found) > count else {}
        return as_json({"events": found[:count], **more})

    @app.get("/api/events.csv")
    def table() -> Response:
        pieces = event_table(history, name, asked_filter())
        headers = {"Content-Disposition": "attachment; filename=events.csv"}
        # The first piece is read now, while a fault can still be the answer.
        return flask.Response(chain([next(pieces)], pieces), 200, headers, "text/csv")

    @app.get("/api/labels")
    def labels() -> Response:
        return as_json(events.heard_labels(history))

    @app.get("/api/activity")
    def chart() -> Response:
        edges_ms = asked_edges()
        with HEAVY_WORK:
            seconds = activity(history, asked_filter(), edges_ms)
        return as_json({"edges": edges_ms, "seconds": seconds})

    @app.get("/api/levels")
    def level_chart() -> Response:
        edges_ms = asked_edges()
        if edges_ms[-1] - edges_ms[0] > _LONGEST_DAY_MS:
            raise SettingError("That is more than a day", "Ask for one day at a time.")
        minutes = levels.minutes(edges_ms[0], edges_ms[-1], asked_filter().input)
        shown = [each._asdict() for each in minutes]
        return as_json({"edges": edges_ms, "minutes": shown, "kept_days": KEPT_DAYS})

    @app.get("/api/diary")
    def class_diary() -> Response:
        wanted, edges_ms = asked_filter(), asked_edges()
        if not wanted.label:
            raise SettingError("A diary is of one class", "Choose it.")
        if any(b - a > _LONGEST_DAY_MS for a, b in pairwise(edges_ms)):
            raise SettingError("A period is longer than a day", "Give more `edges`.")
        joined_ms = round(1_000 * number("joined_s", 0, 0, 3_600))
        with HEAVY_WORK:
            return as_json(diary(history, levels, wanted.label, wanted.input, edges_ms, joined_ms))
