import os
import sys
import time
from datetime import datetime

import pytest

from earmark.config.hours import Hours
from earmark.config.schema import HoursConfig
from earmark.errors import SettingError
from helpers import unix_s
from rig.device import Device

PLACES = {
    "Europe/London": (51.51, -0.13),
    "Pacific/Auckland": (-36.85, 174.76),
    "Europe/Oslo": (69.65, 18.96),  # Tromsø
}
ZONES = {
    "Europe/London": "GMT0BST,M3.5.0/1,M10.5.0",
    "Pacific/Auckland": "NZST-12NZDT,M9.5.0,M4.1.0/3",
    "Europe/Oslo": "CET-1CEST,M3.5.0,M10.5.0/3",
}


@pytest.fixture
def listens(monkeypatch):
    def check(zone, span, moment):
        monkeypatch.setenv("TZ", ZONES[zone])
        time.tzset()
        hours = Hours(HoursConfig((span,), *PLACES[zone]))
        return hours.include(datetime.fromisoformat(f"2026-{moment}").timestamp())

    yield check
    monkeypatch.undo()
    time.tzset()


# On 21 June the sun is up from 04:43 to 21:21 in London, and from 07:34 to 17:12 in Auckland.
@pytest.mark.parametrize(
    ("zone", "span", "inside", "outside"),
    [
        ("Europe/London", "22:00 to 06:30", ["06-21 23:00", "06-21 06:29"], ["06-21 06:30"]),
        ("Europe/London", "8:00-24:00", ["03-29 08:01", "03-29 23:59"], ["03-29 07:59"]),
        (
            "Europe/London",
            "Sunrise-1h to sunrise+2h30m",
            ["06-21 03:46", "06-21 07:10"],
            ["06-21 03:40", "06-21 07:16"],
        ),
        ("Europe/London", "sunset to sunrise", ["06-21 21:24", "06-21 04:40"], ["06-21 21:18"]),
        ("Europe/London", "sunset-02:00", ["06-21 01:00"], ["06-21 03:00"]),
        ("Europe/London", "06:00 to sunrise", ["12-21 07:00"], ["06-21 07:00", "12-21 12:00"]),
        ("Europe/London", "sunrise to 03:00", ["06-21 12:00", "12-21 02:59"], ["06-21 03:01"]),
        ("Europe/London", "sunrise to 04:30", ["06-21 12:00", "12-21 04:29"], ["12-21 04:31"]),
        ("Europe/London", "sunrise to 06:00", ["06-21 05:00"], ["06-21 12:00", "12-21 12:00"]),
        ("Europe/London", "sunset to 14:00", ["06-21 23:00", "12-21 13:00"], ["06-21 15:00"]),
        ("Europe/London", "10:00 to sunrise", ["06-21 11:00", "06-21 04:00"], ["06-21 06:00"]),
        ("Europe/London", "23:00 to sunset", ["06-21 23:30", "06-21 12:00"], ["06-21 22:00"]),
        ("Europe/Oslo", "sunrise to 03:00", ["06-21 12:00", "03-21 23:00"], ["03-21 04:00"]),
        ("Pacific/Auckland", "sunrise to sunset", ["06-21 07:38", "06-21 17:08"], ["06-21 07:30"]),
        ("Europe/Oslo", "sunrise to sunset", ["06-21 02:00", "06-21 23:30"], ["12-21 12:30"]),
        ("Europe/Oslo", "sunset to sunrise", ["12-21 12:30"], ["06-21 02:00"]),
    ],
)
def test_spans(listens, zone, span, inside, outside):
    assert [moment for moment in inside + outside if listens(zone, span, moment)] == inside


@pytest.mark.parametrize(
    "span", ["dawn to dusk", "25:00-26:00", "9:00-9:00", "sunset+2h to sunset", ""]
)
def test_a_wrong_span_is_refused(span):
    with pytest.raises(SettingError, match="Write it as"):
        Hours(HoursConfig((span,), 0, 0))


def test_the_sun_needs_a_place():
    with pytest.raises(SettingError, match="latitude"):
        Hours(HoursConfig(("sunrise to sunset",)))


@pytest.mark.slow
@pytest.mark.parametrize(("day", "is_set"), [("1970-01-01", False), ("2026-01-01", True)])
def test_a_clock_that_is_not_set_never_rests(tmp_path, scene, broker, subscriber, day, is_set):
    # The device's own clock is moved to noon of that day.
    shift_s = unix_s(f"{day}T12:00Z") - time.time()
    moved = f"import time; real = time.time; time.time = lambda: real() + {shift_s}"
    (tmp_path / "sitecustomize.py").write_text(moved)
    (tmp_path / "a.toml").write_text('hours.listen = ["22:00 to 06:00"]')
    path = os.pathsep.join([str(tmp_path), *sys.path])
    options = ("--config", tmp_path / "a.toml", "--input=-", "--broker", broker.url)
    with Device(*options, environment={"PYTHONPATH": path, "TZ": "UTC"}) as device:
        device.feed(scene)
        health = subscriber.wait_for("health", state="resting" if is_set else "listening")
        assert device.finish() == 0
    assert any("clock is not set" in problem for problem in health["problems"]) != is_set
    assert bool(subscriber.events()) != is_set
