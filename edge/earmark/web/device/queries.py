"""What the routes of the device's page share."""

import re
import threading

import flask

from earmark.errors import SettingError
from earmark.support.names import check_known
from earmark.web.device.events import SHOWN, Filter
from earmark.web.server import number

_MAX_BARS = 200
# One at a time, so that a chart and a page of pictures take the memory and the core of one.
HEAVY_WORK = threading.Lock()


def whole_numbers(name: str) -> list[int]:
    text = flask.request.args.get(name, "")
    pieces = text.split(",", _MAX_BARS + 1) if text else []
    if not all(re.fullmatch(r"-?[0-9]{1,15}", piece) for piece in pieces):
        raise SettingError(f"`{name}` is not valid", f"Give at most {_MAX_BARS} whole numbers.")
    return list(map(int, pieces))


def asked_edges() -> list[int]:
    if len(edges_ms := sorted(whole_numbers("edges"))) < 2:
        raise SettingError("There are no bars", "Give their `edges`, in Unix milliseconds.")
    return edges_ms


def asked_filter() -> Filter:
    given = flask.request.args
    check_known([shown := given.get("show", "reported")], list(SHOWN), "a value of `show`")
    until_ms, since_ms = (int(number(name, 0, 0, 2**43)) for name in ("until", "since"))
    label, input_, score = given.get("class", ""), given.get("input", ""), number("score", 0, 0, 1)
    return Filter(shown, label, input_, score, until_ms, since_ms)
