"""The routes of the device's page. docs/page.md lists those that programs may use."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import flask
import msgspec
from werkzeug import Response

from earmark.audio.convert import read_all
from earmark.config.schema import WebConfig
from earmark.config.web_address import Address
from earmark.delivery.history import History
from earmark.device.input_health import InputHealth
from earmark.device.level_history import LevelHistory
from earmark.messages.health import HealthMessage
from earmark.recordings.file import FileSource
from earmark.settings.owner import SettingsOwner
from earmark.support.names import check_known
from earmark.web.device import events, live
from earmark.web.device.download import zipped_marks
from earmark.web.device.history_routes import add_history_routes
from earmark.web.device.marks import MarkChange, Marks
from earmark.web.device.notice_tests import NoticeTests
from earmark.web.device.proposals import propose
from earmark.web.device.queries import HEAVY_WORK, whole_numbers
from earmark.web.device.relearning import Relearner, taught_models
from earmark.web.device.setting_changes import Change, apply_change
from earmark.web.device.settings import always_reported, by_input, settings_view
from earmark.web.device.urgent import UrgentSounds
from earmark.web.server import as_json, make_app, posted, serving
from earmark.web.sound import playable
from earmark.web.spectrogram import Analyser, to_png

_log = logging.getLogger(__name__)

_PICTURE_SIZE = (480, 96)
_CACHED_S = 86_400
_SIGNED_OUT = "You are signed out. This page cannot warn you of any sound until you sign in."


@dataclass(frozen=True)
class Device:
    """The running parts that the page shows and changes."""

    name: str
    health: Callable[[], HealthMessage]
    inputs: Sequence[InputHealth]
    history: History
    marks: Marks
    relearner: Relearner
    settings: SettingsOwner
    levels: LevelHistory
    urgent: UrgentSounds


class _Teaching(msgspec.Struct, forbid_unknown_fields=True):
    is_on: bool


class _Forgetting(msgspec.Struct, forbid_unknown_fields=True):
    label: str


@contextmanager
def serving_page(device: Device, config: WebConfig, token: str | None) -> Iterator[None]:
    app, wanted = make_device_app(device, token), Address(config.host, config.port or 0)
    with serving(app, wanted) as address, device.relearner.running():
        _log.info("The device's page is at %s", address.url)
        yield


def make_device_app(device: Device, token: str | None) -> flask.Flask:
    static, config = Path(__file__).parent / "static", device.settings.file.config.web
    app = make_app(
        "earmark-device", token, static, shown_in=config.shown_in, signed_out_warning=_SIGNED_OUT
    )
    app.add_url_rule("/", "index", lambda: app.send_static_file("index.html"))
    for add_routes in (_live_routes, _alert_routes, _clip_routes, _mark_routes, _setting_routes):
        add_routes(app, device)
    add_history_routes(app, device.name, device.history, device.levels)
    return app


def _live_routes(app: flask.Flask, device: Device) -> None:
    inputs = list(map(live.LiveInput, device.inputs))

    @app.get("/api/health")
    def health() -> Response:
        return as_json(device.health())

    @app.get("/api/live")
    def now() -> Response:
        seen = whole_numbers("seen") + [-1] * len(inputs)
        views = [each.view(count) for each, count in zip(inputs, seen, strict=False)]
        shape = {"rows": live.ROWS, "column_s": live.COLUMN_S}
        return as_json({"health": device.health(), "inputs": views, **shape})

    @app.get("/api/weighted-level")
    def weighted_level() -> Response:
        names, name = list(by_input(device.settings.current)), flask.request.args.get("input", "")
        check_known([name], names, "an input of this device")
        levels = device.inputs[names.index(name)].levels
        return as_json({"level_db": levels.weighted_level(), "is_clipping": levels.is_clipping})


def _alert_routes(app: flask.Flask, device: Device) -> None:
    tests = NoticeTests(device.settings, device.name)

    @app.get("/api/urgent")
    def urgent() -> Response:
        return as_json(device.urgent.news(flask.request.args.get("after", "")))

    @app.route("/api/test-notices", methods=["GET", "POST"])
    def test_notices() -> Response:
        if flask.request.method == "POST":
            posted(dict)
            tests.start()
        return as_json(tests.view())


def _clip_routes(app: flask.Flask, device: Device) -> None:
    @app.get("/clips/<event_id>.<any(png, wav, flac):kind>")
    def clip(event_id: str, kind: str) -> Response:
        path = device.marks.clip_of(event_id) or flask.abort(404, "That clip is no longer kept.")
        if kind == "flac":
            return flask.send_file(path, as_attachment=True)
        with HEAVY_WORK:
            source = FileSource(path)
            samples, rate_hz, (columns, rows) = (
                read_all(source, source.rate_hz),
                source.rate_hz,
                _PICTURE_SIZE,
            )
            if kind == "png":
                content = to_png(
                    Analyser(rate_hz, rate_hz / 2, rows).columns([samples], len(samples), columns)
                )
            else:
                content = playable(samples, rate_hz, rate_hz / 2, "WAV")
        response = flask.Response(content, mimetype="image/png" if kind == "png" else "audio/wav")
        if kind == "png":
            response.headers["Cache-Control"] = f"private, max-age={_CACHED_S}"
        return response.make_conditional(flask.request, True, len(content))


def _mark_routes(app: flask.Flask, device: Device) -> None:
    marks = device.marks

    @app.post("/api/events/<event_id>/mark")
    def mark(event_id: str) -> Response:
        marks.change({event_id: posted(MarkChange)}, device.settings.current.known_labels)
        wanted = events.Filter("all", id=event_id)
        found = events.latest_events(device.history, device.name, wanted, 1)
        return as_json(found[0] if found else {})

    @app.post("/api/marks")
    def mark_several() -> Response:
        marks.change(posted(dict[str, MarkChange]))
        return as_json({})

    @app.get("/api/marks")
    def summary() -> Response:
        marked, loaded = marks.all(), device.settings.current
        return as_json(
            {
                "proposals": propose(device.history, marked, always_reported(loaded)),
                "count": len(marked),
                "with_clips": sum(bool(marks.find_clip(x.clip)) for x in marked),
                **msgspec.structs.asdict(device.relearner.progress(marked)),
                "can_learn": bool(taught_models(loaded)),
                "is_teaching": marks.is_teaching,
            }
        )

    @app.post("/api/marks/teaching")
    def teach() -> Response:
        marks.set_teaching(posted(_Teaching).is_on)
        return summary()

    @app.post("/api/marks/forget")
    def forget() -> Response:
        return as_json({"forgotten": marks.forget(posted(_Forgetting).label)})

    @app.get("/marks.zip")
    def download() -> Response:
        headers = {"Content-Disposition": "attachment; filename=marks.zip"}
        return flask.Response(zipped_marks(marks, marks.all()), 200, headers, "application/zip")


def _setting_routes(app: flask.Flask, device: Device) -> None:
    @app.get("/api/settings")
    def settings() -> Response:
        return as_json(settings_view(device.settings))

    @app.post("/api/settings")
    def change() -> Response:
        before = apply_change(device.settings, posted(Change))
        return as_json(settings_view(device.settings) | {"before": before})
