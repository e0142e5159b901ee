"""When the installer keeps a version or goes back. test_upgrades.py has a real pip and systemd."""

import itertools
import os
import sqlite3
import subprocess
import sys
from contextlib import closing
from unittest.mock import Mock

import pytest

from earmark.config.loading import load_config
from earmark.delivery.sinks import Backlog
from earmark.device import supervisor
from earmark.device.health import HealthMonitor
from earmark.device.input_health import InputHealth
from earmark_host.commands.fleet import fleet
from earmark_installer import building, commands, installing, stores, switching
from earmark_installer.services import Status
from helpers import invoke
from rig.disk import NoMountError, SmallDisk
from stand_in_machine import LISTENING, WAITING, make_plain

OFFLINE = {"text": f"{LISTENING}; {supervisor._OFFLINE}"}
DASHBOARD = "earmark-dashboard.service"


def settings_of(machine):
    return {x: x.read_bytes() for x in machine.layout.root.glob("etc/**/[!.]*") if x.is_file()}


def crashing(age_s):
    return {"state": "activating", "has_failed": True} if age_s > 50 else {}


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        (None, crashing, "stopped by itself"),
        (None, lambda _: {"state": "activating", "text": ""}, "did not start"),
        (None, lambda _: {"text": WAITING}, WAITING),
        (None, lambda _: {"fed_at": "once"}, "heard nothing"),
        (lambda _: {"text": f"{LISTENING}; {LISTENING}"}, None, "did not come up listening"),
        (lambda _: {"text": WAITING}, crashing, "stopped by itself"),
    ],
)
def test_it_goes_back_with_all_that_it_changed(machine, monkeypatch, capfd, old, new, words):
    machine.ways, before = {"1.0": old, "2.0": new}, settings_of(machine)
    monkeypatch.setenv("WEB", "0.0.0.0:8751")
    assert machine.install("2.0") == 3
    assert words in capfd.readouterr().err
    assert (machine.release, machine.queued()) == ("1.0", ["1.0", "2.0", "1.0"])
    assert settings_of(machine) == before
    assert not list(machine.layout.versions.glob("2.0*"))
    commands.main(["status"])
    assert words in (shown := capfd.readouterr().out)
    assert "Its last words" in shown


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (None, lambda age_s: {"text": WAITING} if age_s < 100 else {}),
        (lambda _: {"text": WAITING}, lambda _: {"text": WAITING, "fed_at": "never"}),
        (lambda _: {"state": "failed", "has_failed": True}, None),
    ],
)
def test_it_keeps_a_version_that_hears_as_much_as_the_old(machine, old, new):
    machine.ways = {"1.0": old, "2.0": new}
    assert (machine.install("2.0"), machine.release) == (0, "2.0")


@pytest.mark.parametrize(
    ("url", "old", "new", "waiver", "status"),
    [
        (True, None, lambda _: OFFLINE, "", 3),
        (True, lambda _: {"text": WAITING}, lambda _: {"text": supervisor._OFFLINE}, "", 3),
        (True, None, lambda age_s: OFFLINE if age_s < 200 else {}, "", 0),
        (True, None, lambda _: OFFLINE, "1", 0),
        (True, lambda _: OFFLINE, lambda _: OFFLINE, "", 0),
        (False, None, lambda _: OFFLINE, "", 0),
    ],
)
def test_a_device_that_was_connected_must_connect_again(
    machine, monkeypatch, capfd, url, old, new, waiver, status
):
    (machine.layout.etc / "earmark.toml").write_text('[broker]\nurl = "mqtt://hub"\n' * url)
    machine.ways = {"1.0": old, "2.0": new}
    monkeypatch.setenv("OFFLINE", waiver)
    assert (machine.install("2.0"), machine.release) == (status, "1.0" if status else "2.0")
    assert ("OFFLINE=1" in capfd.readouterr().err) == bool(status)


def test_the_installer_reads_the_connection_from_what_the_device_tells_systemd():
    listener = Mock(status=LISTENING, **{"health.blocks_heard": 0})
    dispatcher, systemd = Mock(), Mock()
    device = supervisor.Supervisor([listener], dispatcher, systemd, Mock())
    for is_offline in (True, False):
        dispatcher.backlog.return_value = Backlog(is_offline=is_offline)
        device._tell_systemd()
        status = Status("active", text=systemd.notify.call_args[0][0].partition("STATUS=")[2])
        assert (status.is_offline, status.inputs_heard) == (is_offline, 1)


@pytest.mark.parametrize("next_release", ["1.0", "1.1"])
def test_an_undone_upgrade_shows_in_health_until_the_next_run(machine, monkeypatch, next_release):
    monkeypatch.setattr(sys, "prefix", str(machine.layout.link))
    machine.ways["2.0"] = crashing
    machine.install("2.0")
    monitor = HealthMonitor("van", [InputHealth([])], lambda: None)
    (problem,) = monitor.health(Backlog()).problems
    assert problem.startswith("The installer undid the switch to 2.0-")
    assert machine.layout.log.stat().st_mode & 0o077 == 0
    assert machine.install(next_release) == 0
    assert monitor.health(Backlog()).problems == []


def test_a_device_is_started_even_if_going_back_fails_midway(machine, monkeypatch):
    def fail(*_):
        raise OSError("The disk is full")

    machine.ways["1.1"] = crashing
    with monkeypatch.context() as patch:
        patch.setenv("WEB", "8751")
        patch.setattr(switching.File, "decode", fail)
        assert machine.install("1.1") == 1
    assert machine.queued() == ["1.0", "1.1", "1.0"]
    assert commands.main(["recover"]) == 0
    assert load_config(str(machine.layout.etc / "earmark.toml")).web.port is None


def test_the_guard_works_after_it_has_installed_a_release(machine, releases, monkeypatch):
    monkeypatch.setattr(installing, "__file__", f"{machine.layout.program}/package/installing.py")
    assert machine.install("1.1") == 0
    assert b"In use: 1.1" in subprocess.check_output([machine.layout.program, "status"])


def user_id(_folder):
    return os.geteuid()


@pytest.mark.skipif(os.geteuid() != 0, reason="It needs root")
def test_a_services_link_in_place_of_its_state_folder_does_not_lead_root(machine):
    (machine.layout.etc / "earmark.toml").write_text('state_dir = "/var/lib/earmark/own"')
    (machine.state / "own").symlink_to(machine.layout.etc)
    for path in (machine.state, machine.state / "own"):
        os.lchown(path, 1234, 1234)
    folders = switching.state_folders(machine.layout)
    assert [stores.as_owner(user_id, folder) for folder in folders] == [1234, 1234]


def test_a_dashboard_may_wait_for_its_database(machine, capfd):
    def restarting_until(end_s):
        return lambda age_s: {
            "invocation": str(min(age_s, end_s) // 5),
            "has_failed": age_s < end_s,
        }

    machine.ways[DASHBOARD] = restarting_until(1e9)
    assert machine.install("1.0", "dashboard") == 0
    assert "install.sh collector" in capfd.readouterr().out
    machine.ways[DASHBOARD] = restarting_until(30)
    assert machine.install("1.0", "collector") == 0
    assert machine.install("1.1", "collector") == 0
    machine.ways[DASHBOARD] = restarting_until(1e9)
    assert machine.install("2.0", "dashboard") == 3


@pytest.mark.slow
def test_a_hubs_bundle_points_to_the_broker_and_another_fleets_needs_a_word(
    machine, tmp_path, monkeypatch, capfd
):
    for name in "ab":
        invoke(fleet, "init", tmp_path / name, "--host=localhost")
    assert machine.install("1.0", tmp_path / "a/bundles/hub.tar") == 0
    assert "install-hub.sh" in capfd.readouterr().out
    assert machine.install("1.0", tmp_path / "b/bundles/hub.tar") == 1
    assert "set REPLACE=1" in capfd.readouterr().err
    monkeypatch.setenv("REPLACE", "1")
    assert machine.install("1.0", tmp_path / "b/bundles/hub.tar") == 0


def test_a_first_install_that_fails_stays_to_be_put_right(new_machine, tmp_path, capfd):
    machine = new_machine(tmp_path)
    machine.ways["1.0"] = lambda _: {"has_failed": True}
    assert (machine.install("1.0"), machine.release) == (1, "1.0")
    assert "Its last words" in capfd.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize(
    "story",
    ["failure", *(pytest.param(x, marks=pytest.mark.release) for x in ("upgrade", "by hand"))],
)
def test_the_power_can_be_cut_before_any_flush(new_machine, tmp_path, monkeypatch, story):
    monkeypatch.setattr(switching, "_BALLAST_BYTES", 1)
    for cut_at in itertools.count():
        machine = new_machine(tmp_path / str(cut_at))
        machine.install("1.0")
        if story == "by hand":
            machine.install("2.0")
        else:
            make_plain(machine)
            machine.ways["2.0"] = crashing if story == "failure" else None
        queued = machine.queued()
        if not (child := os.fork()):
            try:
                flushes = itertools.count()
                os.fsync = lambda _, n=flushes, at=cut_at: next(n) == at and os._exit(9)
                commands.main(["back"]) if story == "by hand" else machine.install("2.0")
            finally:
                os._exit(0)
        was_cut = os.waitpid(child, 0)[1]
        if (machine.state / "outbox.sqlite").exists():  # it may be between two renames
            queued = machine.queued()
        machine.runs.clear()
        if machine.layout.trial.exists():
            assert commands.main(["recover"]) == 0
        machine.start(["earmark.service"])
        assert machine.queued()[: len(queued)] == queued
        assert story != "failure" or machine.release == "1.0"
        unit = (machine.layout.units / "earmark.service").read_text()
        assert unit.endswith(f"# Of {machine.release}\n")
        assert (machine.install("1.1" if machine.release == "1.0" else "2.0")) == 0
        if not was_cut:
            break
    assert cut_at > 15


def test_a_second_run_changes_nothing_and_old_versions_go(machine, capfd):
    for number in ("1.1", "2.0"):
        machine.install(number)
    runs, before = dict(machine.runs), settings_of(machine)
    capfd.readouterr()
    assert machine.install("2.0") == 0
    assert "Nothing has changed." in capfd.readouterr().out
    assert (machine.runs, settings_of(machine)) == (runs, before)
    assert sorted(x.name[:3] for x in machine.layout.versions.glob("?.?-*")) == ["1.1", "2.0"]
    assert [x.name[:3] for x in machine.state.glob("versions/*")] == ["1.1"]


def test_going_back_by_hand_sends_nothing_twice_and_can_be_undone(machine):
    assert commands.main(["back"]) == 1
    machine.install("2.0")
    with closing(sqlite3.connect(machine.state / "outbox.sqlite")) as outbox, outbox:
        outbox.execute("DELETE FROM messages WHERE sequence = 1")
    assert (commands.main(["back"]), machine.queued()) == (0, ["2.0", "1.0"])
    assert (commands.main(["back"]), machine.queued()) == (0, ["2.0", "1.0", "2.0"])


def test_a_queue_that_cannot_be_carried_back_is_never_deleted(machine, capfd):
    machine.install("2.0")
    with closing(sqlite3.connect(machine.state / "outbox.sqlite")) as outbox:
        outbox.execute("ALTER TABLE messages RENAME sequence TO place")
    assert (commands.main(["back"]), machine.release) == (3, "2.0")
    assert "the table messages has changed" in capfd.readouterr().err
    (note,) = stores.restore(machine.state, machine.layout.previous.name, "2.0", False)
    stores.prune(machine.state, [])
    (aside,) = machine.state.glob("set-aside/*/outbox.sqlite")
    assert str(aside) in note


def test_the_hubs_services_switch_together_and_a_stopped_one_stays_stopped(machine):
    for role in ("collector", "dashboard"):
        assert machine.install("1.0", role) == 0
    del machine.runs["earmark-dashboard.service"]
    before = dict(machine.runs)
    assert machine.install("2.0", "collector") == 0
    assert machine.runs.keys() == before.keys()
    assert not set(machine.runs.values()) & set(before.values())
    assert "[fleet,mic]" in (machine.layout.link / "bin/asked").read_text()


def test_a_disk_that_is_full_or_fills_during_the_trial(new_machine, tmp_path, monkeypatch, capfd):
    try:
        disk = SmallDisk(tmp_path / "disk", 30)
    except NoMountError:
        pytest.skip("It needs to mount a tmpfs")
    with disk:
        machine = new_machine(disk.folder)
        monkeypatch.setattr(building, "_ROOM_TO_INSTALL_BYTES", 0)
        machine.install("1.0")
        assert (machine.install("2.0"), machine.queued()) == (1, ["1.0"])
        assert "needs 201 MB" in capfd.readouterr().err
        monkeypatch.setattr(building, "_ROOM_TO_UPGRADE_BYTES", 0)
        machine.ways["2.0"] = lambda _: disk.fill() or {"has_failed": True}
        assert (machine.install("2.0"), machine.queued()) == (3, ["1.0", "2.0", "1.0"])
