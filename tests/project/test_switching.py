"""The installer's decisions, with stand-ins for pip and systemd. test_upgrades.py has real ones."""

import itertools
import json
import os
import shutil
import signal
import sqlite3
import subprocess
import sys
import tomllib
from contextlib import closing
from pathlib import Path
from unittest.mock import Mock

import pytest
from msgspec.structs import replace

from earmark.config.loading import load_config
from earmark.delivery.sinks import Backlog
from earmark.device import supervisor
from earmark.device.health import HealthMonitor
from earmark.device.input_health import InputHealth
from earmark.outbox.outbox import Outbox
from earmark.service.environment_file import parse_environment
from earmark_host.commands.fleet import fleet
from earmark_host.fleet.database import Database
from earmark_installer import building, commands, installing, services, stores, switching
from earmark_installer.services import Status
from earmark_installer.system import Layout
from helpers import ROOT, invoke
from rig.disk import NoMountError, SmallDisk
from rig.stand_in import make_release

COMPATIBILITY = ROOT / "tests/compatibility"
LISTENING, WAITING = "Listening to mic at 16000 Hz with general", "There is no microphone"
OFFLINE = {"text": f"{LISTENING}; {supervisor._OFFLINE}"}
DASHBOARD = "earmark-dashboard.service"


class Clock:
    now_s = 0.0

    def monotonic(self):
        return self.now_s

    def sleep(self, length_s):
        self.now_s += length_s


class Machine(services.Systemd):
    """Each start of the device queues a message, in the format of the release's first number."""

    def __init__(self, root, releases, clock):
        self.layout = self._layout = Layout(root)
        self.is_running, self._releases, self._clock = True, releases, clock
        self.state = root / "var/lib/earmark"
        self.state.mkdir(parents=True)
        self.ways = {}  # by release or hub's unit: its status, given the seconds since its start
        self.runs, self._invocations = {}, itertools.count()

    @property
    def release(self):
        return building.release_of(self.layout.link)

    def queued(self):
        with closing(sqlite3.connect(self.state / "outbox.sqlite")) as outbox:
            return [x.split()[0] for (x,) in outbox.execute("SELECT notice FROM messages")]

    def control(self, verb, *arguments, check=True):
        if verb == "stop":
            del self.runs[arguments[0]]
        if verb == "start" and (unit := arguments[-1]) not in self.runs:
            self.runs[unit] = (str(next(self._invocations)), self._clock.now_s)
            if unit == "earmark.service":
                self._queue()

    def _queue(self):
        with closing(sqlite3.connect(self.state / "outbox.sqlite")) as outbox:
            assert outbox.execute("PRAGMA user_version").fetchone()[0] <= int(self.release[0])
            outbox.executescript(
                f"""PRAGMA synchronous = OFF; PRAGMA user_version = {self.release[0]};
                CREATE TABLE IF NOT EXISTS messages (sequence INTEGER PRIMARY KEY, notice BLOB);
                INSERT INTO messages (notice) VALUES ('{self.release} {os.urandom(8).hex()}')"""
            )

    def status(self, unit):
        if unit not in self.runs:
            return Status()
        invocation, began_s = self.runs[unit]
        age_s = self._clock.now_s - began_s
        shown = {"state": "active", "text": LISTENING, "fed_at": str(age_s // 30)}
        if unit != "earmark.service":
            shown |= {"text": "", "fed_at": None}
        if way := self.ways.get(self.release if unit == "earmark.service" else unit):
            shown |= way(age_s)
        return Status(**{"invocation": invocation} | shown)

    def last_words(self, invocation):
        return "Its last words"

    def watch_installer(self):
        pass

    def reload(self):
        pass

    def install(self, number, choice="vehicle"):
        return commands.main(["install", str(self._releases / number), str(choice)])


def fake_run(*command, check=True):
    """Do what venv and pip would, as far as the installer can tell."""
    words = [str(each) for each in command]
    if words[1:3] == ["-m", "venv"]:
        version = Path(words[-1])
        for folder in ("bin", f"{building._SITE}/pip"):
            (version / folder).mkdir(parents=True)
        (version / "pyvenv.cfg").touch()
    elif words[1:4] == ["-m", "pip", "install"]:
        version, number = Path(words[0]).parents[1], Path(words[5].partition("[")[0]).name
        info = version / building._SITE / f"earmark-{number}.dist-info"
        info.mkdir(exist_ok=True)
        (info / "RECORD").write_text(f"{info.name}/RECORD,,\n")
        (version / "bin/earmark").write_text(f'#!/bin/sh\nexec {sys.executable} -m earmark "$@"\n')
        (version / "bin/earmark").chmod(0o755)
        (version / "bin/asked").unlink(missing_ok=True)
        (version / "bin/asked").write_text(" ".join(words[5:]))
    return ""


@pytest.fixture(scope="module")
def releases(tmp_path_factory):
    folder = tmp_path_factory.mktemp("releases")
    for number in ("1.0", "1.1", "2.0"):
        make_release(folder / number, number)
    return folder


@pytest.fixture
def new_machine(monkeypatch, releases):
    clock, umask = Clock(), os.umask(0o022)
    monkeypatch.setattr(services, "time", clock)
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    monkeypatch.setattr(os, "fsync", lambda _: None)
    for module in (building, switching):
        monkeypatch.setattr(module, "run", fake_run)
    for name in ("EXTRAS", "WEB", "ALERT_URL", "TRIAL_S", "FRESH", "OFFLINE", "REPLACE"):
        monkeypatch.delenv(name, raising=False)

    def make(root):
        machine = Machine(root, releases, clock)
        monkeypatch.setenv("DESTDIR", str(root))
        monkeypatch.setattr(commands, "Systemd", lambda _: machine)
        return machine

    yield make
    os.umask(umask)


@pytest.fixture
def machine(new_machine, tmp_path):
    machine = new_machine(tmp_path)
    assert machine.install("1.0") == 0
    return machine


def settings_of(machine):
    return {x: x.read_bytes() for x in machine.layout.root.glob("etc/**/[!.]*") if x.is_file()}


def make_plain(machine):
    version = machine.layout.current
    machine.layout.link.unlink()
    version.rename(machine.layout.link)
    (machine.layout.link / "release.json").unlink()
    shutil.rmtree(machine.layout.versions)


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


def test_a_plain_installation_keeps_its_extras_and_what_was_added(machine):
    make_plain(machine)
    site = machine.layout.link / building._SITE
    for name in ("av-17.1", "PyAudio-0.2.14", "tflite_runtime-2.17.1"):
        (site / f"{name}.dist-info").mkdir()
    (site / "mine.py").write_text("kept")
    (machine.layout.link / "bin/tool").write_text(f"#!{machine.layout.link}/bin/python3\n")
    with (machine.layout.etc / "earmark.toml").open("a") as config:
        config.write("[[Lamps]]\npin = 17\n")
    (machine.layout.root / "etc/rpi-issue").touch()
    (system := machine.layout.root / "usr/lib/python3/dist-packages").mkdir(parents=True)
    (system / "lgpio.py").write_text("the system's")
    assert machine.install("2.0") == 0
    asked = (machine.layout.link / "bin/asked").read_text()
    assert asked.endswith("[lamp,mic,streams] numpy>=1.26,<2")
    assert [(site / x).read_text() for x in ("mine.py", "lgpio.py")] == ["kept", "the system's"]
    tool = (machine.layout.link / "bin/tool").read_text()
    assert tool == f"#!{machine.layout.current}/bin/python3\n"


def test_the_pin_library_that_pip_brought_is_kept(machine, releases):
    (machine.layout.root / "etc/rpi-issue").touch()
    (system := machine.layout.root / "usr/lib/python3/dist-packages").mkdir(parents=True)
    (system / "lgpio.py").write_text("the system's")
    (own := machine.layout.current / building._SITE / "lgpio.py").write_text("pip's")
    release = building.Release(releases / "1.0")
    building.add_pin_library(machine.layout, release, machine.layout.current)
    assert own.read_text() == "pip's"


def test_each_package_that_shows_an_extra_is_in_that_extra():
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"][
        "optional-dependencies"
    ]
    for package, extra in building.EXTRA_OF_PACKAGE.items():
        assert any(each.startswith(package) for each in extras[extra])


def test_the_hubs_services_switch_together_and_a_stopped_one_stays_stopped(machine):
    for role in ("collector", "dashboard"):
        assert machine.install("1.0", role) == 0
    del machine.runs["earmark-dashboard.service"]
    before = dict(machine.runs)
    assert machine.install("2.0", "collector") == 0
    assert machine.runs.keys() == before.keys()
    assert not set(machine.runs.values()) & set(before.values())
    assert "[fleet,mic]" in (machine.layout.link / "bin/asked").read_text()


def test_it_turns_the_page_and_alerts_on_and_keeps_the_token(machine, monkeypatch, capfd):
    def install(**variables):
        with monkeypatch.context() as patch:
            for name, value in variables.items():
                patch.setenv(name, value)
            return machine.install("1.0"), "".join(capfd.readouterr())

    etc, url = machine.layout.etc, "https://ntfy.example/a?title=$x&y='1'"
    assert "http://127.0.0.1:8751/" in install(WEB="8751")[1]
    assert (etc / "environment").read_text() == ""
    assert "token" in install(WEB="0.0.0.0:9000", ALERT_URL=url)[1]
    assert "Nothing has changed" in install(WEB="0.0.0.0:9000", ALERT_URL=url)[1]
    variables = (etc / "environment").read_text()
    install(WEB="[::]:9000")
    assert (etc / "environment").read_text() == variables
    assert len(parse_environment(variables)["EARMARK_WEB_TOKEN"]) == 32
    config = load_config(str(etc / "earmark.toml"))
    assert (config.web.host, config.web.port, config.clips.enabled) == ("::", 9000, True)
    assert config.rules == load_config("vehicle").rules
    assert tomllib.loads((etc / "earmark.toml").read_text())["alerts"]["url"] == url
    wrongs = {"WEB": ("80", 'a":8751'), "ALERT_URL": ('https://a/"', "a"), "TRIAL_S": ("0", "1m")}
    for name, values in wrongs.items():
        for value in values:
            status, said = install(**{name: value})
            assert (status, name in said) == (1, True)


@pytest.mark.parametrize(
    ("choice", "words"), [("hom", "home"), ("none.tar", "Cannot read"), ("cut.tar", "damaged")]
)
def test_a_wrong_choice_changes_nothing(new_machine, tmp_path, monkeypatch, capfd, choice, words):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "cut.tar").write_bytes(b"bundle.json")
    assert new_machine(tmp_path).install("1.0", choice) == 1
    assert words in capfd.readouterr().err
    assert not (tmp_path / "opt").exists()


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


def waiting_in(folder):
    outbox = Outbox(folder, 1000)
    waiting = [event for _, event in outbox.events.peek(0, 1000)]
    outbox.close()
    return waiting


@pytest.mark.parametrize("is_trusted", [False, True])
def test_a_real_outbox_goes_back_to_its_earlier_format_with_what_was_added(tmp_path, is_trusted):
    state = shutil.copytree(COMPATIBILITY / "50cfdc5/delivery", tmp_path / "state")
    stores.save(state, "old")
    outbox = Outbox(state, 1000)
    (number, first), *_ = outbox.events.peek(0, 1)
    outbox.events.acknowledge(number)
    outbox.events.put(added := replace(first, id="b" * 32))
    outbox.close()
    waiting = waiting_in(shutil.copytree(state, tmp_path / "ahead"))
    if is_trusted:
        stores.empty(state, "old")
    assert stores.restore(state, "old", "new", is_trusted) == []
    with closing(sqlite3.connect(state / "outbox.sqlite")) as database:
        assert database.execute("PRAGMA user_version").fetchone() == (1,)
    assert (state / "unconfirmed.sqlite").exists()
    assert added in waiting
    assert waiting_in(state) == (waiting if is_trusted else [first, *waiting])


def test_a_fleets_database_goes_back_with_the_events_stored_since(tmp_path):
    shutil.copyfile(COMPATIBILITY / "50cfdc5/fleet/fleet.db", tmp_path / "fleet.db")
    (tmp_path / "state.json").write_text('{"format_version": 1}')
    (tmp_path / "losses.json").write_text('{"format_version": 1}')

    def look():
        with closing(sqlite3.connect(tmp_path / "fleet.db")) as database:
            queries = ("SELECT version FROM earmark_fleet", "SELECT count(*) FROM events")
            return [row for query in queries for (row,) in database.execute(query)]

    version, count = look()
    stores.save(tmp_path, "old")
    Database(f"sqlite:///{tmp_path}/fleet.db", writer=True).close()
    with closing(sqlite3.connect(tmp_path / "fleet.db")) as database, database:
        database.execute(
            """INSERT INTO events (device, id, label, score, onset_ms, model, clock_synced,
            received_ms) VALUES ('van', 'late', 'siren', 1, 0, 'general', 1, 0)"""
        )
    (tmp_path / "state.json").write_text('{"format_version": 2}')
    (tmp_path / "losses.json").write_text('{"format_version": 1, "events": 3}')
    assert look()[0] > version
    assert stores.restore(tmp_path, "old", "new", False) == []
    assert look() == [version, count + 1]
    assert json.loads((tmp_path / "state.json").read_text()) == {"format_version": 1}
    assert json.loads((tmp_path / "losses.json").read_text())["events"] == 3
