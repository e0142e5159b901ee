"""Full disks, late collectors and restarts lose nothing, and what is dropped even so is shown."""

import json
import sqlite3
import sys
import time
import urllib.request
from contextlib import ExitStack, closing, suppress

import pytest

from earmark.demo.sounds import make_scene
from earmark.events import Event
from helpers import earmark
from rig.chaos import no_room_for
from rig.device import Device, Program
from rig.disk import NoMountError, SmallDisk
from rig.hook import Hook
from rig.mosquitto import Mosquitto, Subscriber
from rig.ports import spare_port
from rig.waiting import wait_for

pytestmark = pytest.mark.slow

SIREN = make_scene([Event("siren", 3, 8)], 14)
QUIET = make_scene((), 1)
CLIPS = "clips.enabled = true\nclips.privacy = false"


@pytest.fixture
def mount(tmp_path):
    def mounted(name, size_mb):
        try:
            return stack.enter_context(SmallDisk(tmp_path / name, size_mb))
        except NoMountError:
            pytest.skip("Mounting a small disk needs root")

    with ExitStack() as stack:
        yield mounted


@pytest.fixture
def hook():
    with Hook() as server:
        yield server


class Van(Device):
    """Hears sirens on its standard input, and shows its health as metrics."""

    def __init__(self, folder, state, *lines, broker=None):
        self._port = spare_port()
        usual = ["classes = ['siren']", f"metrics.port = {self._port}", "device_id = 'van'"]
        usual += [f"broker.url = '{broker.url}'", "broker.health_interval_s = 1"] if broker else []
        (config := folder / "van.toml").write_text("\n".join([*usual, *lines]))
        super().__init__("--config", config, "--input=-", "--state-dir", state)
        self.feed(QUIET)
        self.wait_for_log("Listening")

    def metric(self, name):
        with urllib.request.urlopen(f"http://127.0.0.1:{self._port}/metrics") as page:
            lines = page.read().decode().splitlines()
        return next(float(x.split()[-1]) for x in lines if x.startswith(f"earmark_{name}"))

    def wait_until(self, name, value):
        def is_so():
            self.feed(QUIET[:160])
            return self.metric(name) == value

        wait_for(is_so, f"{name} to be {value}", 60)

    def hear_sirens(self, count):
        for _ in range(count):
            self.feed(SIREN)


def clips_in(folder):
    return sorted(path.name for path in folder.glob("*.flac"))


def has_problem(health, words):
    return not health["healthy"] and any(words in problem for problem in health["problems"])


def queue_events(state, count):
    """As the outbox's documented file holds them."""
    state.mkdir()
    clock = {"boot_id": "b", "boot_unix_s": time.time() - 1e6, "synced": True}
    usual = {"label": "dog", "score": 0.9, "model": "general", "clock": clock}
    notices = (
        json.dumps(usual | {"id": f"e{n}", "onset_uptime_s": n, "offset_uptime_s": n + 0.5})
        for n in range(count)
    )
    with closing(sqlite3.connect(state / "outbox.sqlite")) as database, database:
        database.executescript(
            "CREATE TABLE messages (sequence INTEGER PRIMARY KEY, notice BLOB NOT NULL);"
            "CREATE TABLE ledger (only INTEGER PRIMARY KEY, contents BLOB NOT NULL);"
            "PRAGMA user_version = 1"
        )
        database.executemany("INSERT INTO messages (notice) VALUES (?)", zip(notices))


def stored_events(folder):
    with closing(sqlite3.connect(folder / "fleet.db")) as database:
        return database.execute("SELECT count(*) FROM events").fetchone()[0]


@pytest.mark.parametrize(("sent", "room"), [(2_200, 200_000), (50, 40)])
def test_a_late_collector_gets_all_that_fits_and_the_rest_is_counted(tmp_path, broker, sent, room):
    queue_events(tmp_path / "state", sent)
    start = (tmp_path, tmp_path / "state", f"broker.outbox_messages = {room}")
    with Van(*start, broker=broker) as van:
        assert van.finish() == 0
    db, lost = f"sqlite:///{tmp_path}/fleet.db", max(0, sent - room)
    with Van(*start, broker=broker) as van:
        van.wait_until("healthy", 1)  # a device that never meets a collector has lost nothing
        with Program("fleet", "collect", "--broker", broker.url, "--db", db) as collector:
            collector.wait_for_log("Subscribed")
            wait_for(lambda: stored_events(tmp_path) == sent - lost, "the events", 180)
            van.wait_until("outbox_lost", lost)
            van.wait_until("healthy", not lost)
            if lost:
                shown = "Events were dropped (10 so far)"
                wait_for(lambda: shown in earmark("fleet", "devices", "--db", db).stdout, shown)


def test_a_full_disk_loses_no_event_or_post_to_a_stop_or_a_power_cut(tmp_path, mount, hook):
    disk, broker = mount("disk", 20), Mosquitto(tmp_path)
    start = (tmp_path, disk.folder / "state", f"alerts.url = '{hook.url}'")
    hook.usual_status = 503
    for run, end in enumerate(["stop", "kill", "stop"], 1):
        with Van(*start, broker=broker) as van:
            disk.fill()
            van.hear_sirens(1)
            van.wait_until("outbox_messages", 2 * run)
            assert van.metric("alerts_waiting") == run
            assert getattr(van, end)() in (0, None)
        disk.fill()
    hook.usual_status = 200
    with broker, Subscriber(broker.port) as subscriber, Van(*start, broker=broker):
        wait_for(lambda: len(subscriber.events()) == 6 and len(hook.accepted) == 3, "everything")
        health = subscriber.wait_for("health", outbox_depth=0, alerts_waiting=0)
    assert hook.accepted_ids() == [event["id"] for event in subscriber.events()[::2]]
    assert (health["outbox_lost"], health["alerts_lost"]) == (0, 0)
    assert has_problem(health, "is full")


def test_a_stop_that_loses_events_says_so(tmp_path):
    van = Van(tmp_path, tmp_path / "state", broker=Mosquitto(tmp_path))
    with van, suppress(ProcessLookupError), no_room_for(van.process.pid):
        van.hear_sirens(1)
        van.wait_until("outbox_messages", 2)
        status = van.stop()
    assert status == 1
    assert "2 event messages could be neither sent nor saved, and are lost" in van.log


@pytest.mark.parametrize("end", ["stop", "kill"])
def test_what_even_the_reserve_cannot_hold_is_counted_by_the_next_run(tmp_path, mount, end):
    disk, broker = mount("disk", 20), Mosquitto(tmp_path)
    start = (tmp_path, state := disk.folder / "state")
    with Van(*start, broker=broker) as van:
        assert van.stop() == 0
    for path in state.glob("outbox.*"):
        path.unlink()
    disk.fill()
    with Van(*start, broker=broker) as van:
        van.hear_sirens(1)
        wait_for(lambda: b'"events":2' in (state / "losses.json").read_bytes(), "the count")
        assert getattr(van, end)() in (1, None)
    disk.free()
    with broker, Subscriber(broker.port) as subscriber:
        for _ in range(2):
            before = len(subscriber.under("health"))
            with Van(*start, broker=broker):
                health = subscriber.wait_for("health", after=before, state="listening")
            assert health["outbox_lost"] == 2
            assert has_problem(health, "Events were dropped")


def test_a_loss_stops_being_a_problem_after_an_hour_and_stays_counted(tmp_path, hook):
    hook.statuses.append(404)
    start = (tmp_path, tmp_path / "state", f"alerts.url = '{hook.url}'")
    with Van(*start) as van:
        van.hear_sirens(2)
        wait_for(lambda: hook.accepted, "the second post")
        van.wait_until("alerts_lost", 1)
        assert van.metric("healthy") == 0
        assert van.stop() == 0
    record = json.loads((path := tmp_path / "state/losses.json").read_text())
    record["problem_until_unix_s"]["alerts"] -= 3_601
    path.write_text(json.dumps(record))
    with Van(*start) as van:
        van.wait_until("healthy", 1)
        assert van.metric("alerts_lost") == 1


def test_an_alert_command_that_fails_is_counted(tmp_path):
    command = json.dumps([sys.executable, "-c", "exit(3)"])
    with Van(tmp_path, tmp_path / "state", f"alerts.command = {command}") as van:
        van.hear_sirens(1)
        van.wait_until("alerts_lost", 1)
        assert van.metric("healthy") == 0


@pytest.mark.parametrize("own_disk", [False, True])
def test_clips_stay_when_deleting_them_would_not_make_room(tmp_path, mount, own_disk):
    disk = mount("disk", 24)
    (state := disk.folder / "state").mkdir()
    if own_disk:
        (state / "clips").symlink_to(mount("other", 8).folder)
    with Van(tmp_path, state, CLIPS) as van:
        van.hear_sirens(2)
        wait_for(lambda: len(van.printed) == 4, "two sirens")
        before = clips_in(state / "clips")
        disk.fill()
        van.hear_sirens(1)
        wait_for(lambda: len(van.printed) == 6, "the third")
        assert clips_in(state / "clips")[:2] == before
        assert ("clip" in van.printed[-1], len(before)) == (own_disk, 2)
        van.wait_until("clips_lost", not own_disk)
        van.wait_until("healthy", own_disk)


@pytest.fixture
def four_clips(tmp_path, mount):
    """A running device, and the disk of its own on which it has saved them."""
    (state := tmp_path / "state").mkdir()
    (state / "clips").symlink_to((disk := mount("disk", 8)).folder)
    with Van(tmp_path, state, CLIPS) as van:
        van.hear_sirens(4)
        wait_for(lambda: len(van.printed) == 8, "four sirens")
        yield van, disk


def test_the_oldest_clip_goes_when_that_makes_room_on_its_own_disk(four_clips):
    van, disk = four_clips
    disk.fill()
    van.wait_until("healthy", 0)
    assert van.metric("clips_lost") == 0
    van.hear_sirens(1)
    wait_for(lambda: len(van.printed) == 10, "the fifth")
    made = [end["clip"].removeprefix("clips/") for end in van.printed[1::2]]
    left = set(clips_in(disk.folder))
    assert left in (set(made[1:]), set(made[2:]))
    van.wait_until("clips_lost", 5 - len(left))


def test_deleting_stops_when_it_frees_nothing(four_clips):
    van, disk = four_clips
    (disk.folder / "snapshot").mkdir()
    for name in clips_in(disk.folder):
        (disk.folder / "snapshot" / name).hardlink_to(disk.folder / name)
    disk.fill()
    van.hear_sirens(2)
    wait_for(lambda: len(van.printed) == 12, "two more")
    van.wait_until("clips_lost", 3)
    assert len(clips_in(disk.folder)) == 3
