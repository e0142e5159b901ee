from datetime import datetime

import pytest
from msgspec.structs import replace

from earmark.config.schema import AlertsConfig
from earmark.delivery import alerts as alerts_module
from earmark.delivery.alert_choice import AlertChoice
from earmark.delivery.alerts import MAX_WAITING, Alerts
from earmark.support.clock import ClockReading
from helpers import queued_event
from rig.waiting import wait_for

BOTH = ("start", "end")


@pytest.fixture
def log(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(alerts_module, "_LAST_ENDS_S", 60)  # for a loaded machine
    (path := tmp_path / "log").touch()
    return lambda: path.read_text().splitlines()


def alerts_running(script, **settings):
    return Alerts(AlertChoice(AlertsConfig(("sh", "-c", script), timeout_s=60, **settings)), "van")


def sound(alerts, name, **fields):
    for offset_s in (None, 2.0):
        alerts.put(replace(queued_event(name, offset_s=offset_s), **fields))


@pytest.mark.parametrize("phases", [None, ("end",), BOTH])
def test_the_command_runs_on_the_chosen_phases_with_the_side_and_the_place(log, phases):
    names = ["PHASE", "OFFSET", "BEARING_DEG", "SIDE", "LATITUDE", "LONGITUDE"]
    script = f'echo "{",".join(f"$EARMARK_{name}" for name in names)}" >> log'
    alerts = alerts_running(script, **({"command_on": phases} if phases else {}))
    sound(alerts, "a", side="left", latitude=48.5, longitude=0.0)
    alerts.finish(None)
    lines = {"start": "start,,,left,48.5,0.0", "end": "end,2027-01-15T08:00:02.000Z,,left,48.5,0.0"}
    assert log() == [lines[phase] for phase in phases or ["start"]]


def test_behind_a_slow_command_every_start_that_runs_is_followed_by_its_end(log, tmp_path):
    wait = "touch began; [ $EARMARK_PHASE = end ] || until [ -e go ]; do sleep 0.01; done"
    alerts = alerts_running(f"{wait}; echo $EARMARK_ID $EARMARK_PHASE >> log", command_on=BOTH)
    sound(alerts, 0)
    wait_for((tmp_path / "began").exists, "the first command")
    for number in range(1, MAX_WAITING + 4):
        sound(alerts, number)
    (tmp_path / "go").touch()
    alerts.finish(None)
    assert log() == [f"{n} {phase}" for n in range(MAX_WAITING + 1) for phase in BOTH]
    assert alerts.backlog.alerts_lost == 3


def test_a_stop_kills_a_start_that_hangs_but_runs_its_end_even_if_none_came(log):
    script = "echo $EARMARK_ID $EARMARK_PHASE >> log; [ $EARMARK_PHASE = end ] || sleep 60"
    alerts = alerts_running(script, command_on=BOTH)
    sound(alerts, "a")
    sound(alerts, "never begun")
    wait_for(log, "the first start")
    alerts.put(queued_event("open", offset_s=None, label="horn"))
    wait_for(lambda: len(log()) == 2, "the second start")
    alerts.finish(0.01)
    assert sorted(log()[2:]) == ["a end", "open end"]
    assert alerts.backlog.alerts_lost == 1


def test_a_sound_that_goes_on_into_the_hours_runs_both_phases(log):
    script = "echo $EARMARK_ID $EARMARK_PHASE >> log"
    alerts = alerts_running(script, command_on=BOTH, hours=("22:00 to 06:00",))
    nine = ClockReading("b", datetime(2027, 6, 1, 21).timestamp(), synced=False)
    sound(alerts, "short", clock=nine)
    alerts.put(queued_event("long", offset_s=None, clock=nine))
    for heard_s in (3_599, 3_601, 3_603):
        alerts.work({None: heard_s})
    alerts.put(queued_event("long", offset_s=3_604, clock=nine))
    alerts.finish(None)
    assert log() == ["long start", "long end"]


def test_a_commands_cooldown_is_for_each_class_and_skips_both_phases(log):
    alerts = alerts_running("echo $EARMARK_ID >> log", command_on=BOTH, cooldown_s=60)
    sound(alerts, "first")
    sound(alerts, "soon", onset_s=30)
    sound(alerts, "other", label="dog")
    sound(alerts, "later", onset_s=62)
    alerts.finish(None)
    assert sorted(log()) == sorted(["first", "other", "later"] * 2)
