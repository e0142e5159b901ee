"""A whole fleet of real programs, with a method for each fault that can befall it.

The broker runs the shipped files, with TLS. Each client reaches it through a proxy of its own.
"""

import contextlib
import random
import shutil
import sqlite3
import tempfile
import threading
import time
from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import msgspec

from earmark.demo.sounds import RATE_HZ, make_scene
from earmark.detection import Detection
from earmark.outbox.file import FILE_NAME
from earmark.outbox.outbox import Outbox
from rig import secure
from rig.device import Device, Program
from rig.disk import SmallDisk
from rig.hook import Hook
from rig.mosquitto import Proxy
from rig.postgres import Postgres

CLIP_CLASS = "siren"
_SPEED = 2  # times real time
_SLOW_BYTES_PER_S = 5_000
_SQLITE_AWAY_S = 12.0  # at most; the collector takes ten seconds of it for a failure
_DEVICE_DISK_MB, _HOST_DISK_MB = 40, 100
# Short clips, so that one host keeps up.
_CLIPS = f"""[clips]
enabled = true
privacy = false
classes = ["{CLIP_CLASS}"]
send = ["{CLIP_CLASS}"]
pre_roll_s = 0
max_length_s = 1
"""
# What a device has stored, in the transaction that stores it and whatever happens to it later.
_WITNESS = """CREATE TABLE witness (notice BLOB);
    CREATE TRIGGER witness AFTER INSERT ON messages
    BEGIN INSERT INTO witness VALUES (new.notice); END"""


@dataclass(frozen=True)
class Parts:
    """What the fleet has. Without `receipts` the devices ask for none."""

    devices: int
    collectors: int
    receipts: bool
    host: bool  # and devices that send it clips
    small_disks: bool  # which need root


class _Client:
    """A program that is started again whenever it ends, as systemd would."""

    def __init__(self, start: Callable[[], Program], proxy: Proxy) -> None:
        self._start, self.proxy = start, proxy
        self.runs = [start()]
        self.lock = threading.Lock()

    def revive(self) -> None:
        with self.lock:
            if self.runs[-1].process.poll() is not None:
                self.runs[-1].finish()
                self.runs.append(self._start())

    def kill(self, away_s: float) -> None:
        with self.lock:
            self.runs[-1].process.kill()
            time.sleep(away_s)

    def stop(self, away_s: float) -> None:
        with self.lock:
            self.runs[-1].stop()
            time.sleep(away_s)


class FaultyFleet:
    """Each fault lasts `away_s`, and waits for any earlier fault of the same part."""

    def __init__(
        self, folder: Path, parts: Parts, postgres: Postgres | None, stack: contextlib.ExitStack
    ) -> None:
        self._folder, self._parts, self._postgres, self._stack = folder, parts, postgres, stack
        self._locks: dict[object, threading.Lock] = defaultdict(threading.Lock)
        self.url = postgres.new_database() if postgres else f"sqlite:///{folder}/fleet.db"
        self.names = [f"van-{number}" for number in range(parts.devices)]
        logins = [f"collector-{number + 1}" for number in range(parts.collectors)]
        users = [*self.names, *logins, "host-1"]
        self._broker = stack.enter_context(secure.shipped_broker(folder, users=users))
        self.hook = stack.enter_context(Hook())
        self._disks: dict[str, SmallDisk] = {}
        self.collectors = [self._collector(login) for login in logins]
        self.hosts = [self._host()] if parts.host else []
        for each in self.collectors + self.hosts:
            each.runs[0].wait_for_log("Subscribed", timeout_s=300)
        self.devices = [self._device(name) for name in self.names]
        for each in self.devices:
            each.runs[0].wait_for_log("Connected", timeout_s=300)
        self.is_sounding, self._done = True, threading.Event()
        tasks = [(self._feed, each, at) for at, each in enumerate(self.devices)]
        pool = stack.enter_context(ThreadPoolExecutor(len(tasks) + 1))
        self.tasks = [pool.submit(self._supervise), *(pool.submit(*task) for task in tasks)]
        stack.callback(self._done.set)

    def _client(self, login: str, start: Callable[[Path], Program], more: str = "") -> _Client:
        proxy = self._stack.enter_context(Proxy(self._broker.port))
        settings = f"receipts = {str(self._parts.receipts).lower()}\nhealth_interval_s = 5\n{more}"
        config = secure.login_config(
            self._folder, proxy.url.replace("mqtt", "mqtts"), login, settings
        )
        client = _Client(lambda: start(config), proxy)
        self._stack.callback(lambda: client.runs[-1].kill())
        return client

    def _collector(self, login: str) -> _Client:
        options = [
            "--db",
            self.url,
            "--name",
            login,
            *(["--share=a"] if self._parts.collectors > 1 else []),
        ]
        return self._client(
            login, lambda config: Program("fleet", "collect", "--config", config, *options)
        )

    def _disk(self, name: str, size_mb: int) -> Path:
        if self._parts.small_disks:
            self._disks[name] = self._stack.enter_context(SmallDisk(self._folder / name, size_mb))
        (self._folder / name).mkdir(exist_ok=True)
        return self._folder / name

    def _host(self) -> _Client:
        options = ("--name=host-1", "-o", self._disk("host-1", _HOST_DISK_MB), "--max-total-mb=50")
        return self._client("host-1", lambda config: Program("serve", "--config", config, *options))

    def _device(self, name: str) -> _Client:
        state = self._disk(name, _DEVICE_DISK_MB)
        Outbox(state, 1).close()
        with contextlib.closing(sqlite3.connect(state / FILE_NAME)) as database:
            database.executescript(_WITNESS)
        return self._client(
            name,
            lambda config: Device("--config", config, "--input", "-", "--state-dir", state),
            f'[alerts]\nurl = "{self.hook.url}"\n{_CLIPS if self._parts.host else ""}',
        )

    @property
    def clients(self) -> list[_Client]:
        return self.collectors + self.hosts + self.devices

    def _supervise(self) -> None:
        while not self._done.wait(0.2):
            for client in self.clients:
                if not client.lock.locked():
                    client.revive()

    def _feed(self, client: _Client, second: int) -> None:
        seconds, quiet = make_scene().reshape(-1, RATE_HZ), make_scene((), 1)
        while not self._done.wait(1 / _SPEED):
            second, device = second + 1, client.runs[-1]
            assert isinstance(device, Device)
            with contextlib.suppress(ValueError):  # its input was closed
                device.feed(seconds[second % len(seconds)] if self.is_sounding else quiet)

    def kill_device(self, rng: random.Random, away_s: float) -> None:
        rng.choice(self.devices).kill(away_s)

    def kill_collector(self, rng: random.Random, away_s: float) -> None:
        rng.choice(self.collectors).kill(away_s)

    def kill_host(self, rng: random.Random, away_s: float) -> None:
        rng.choice(self.hosts).kill(away_s)

    def stop_device(self, rng: random.Random, away_s: float) -> None:
        rng.choice(self.devices).stop(away_s)

    def fill_device_disk(self, rng: random.Random, away_s: float) -> None:
        self._fill(rng.choice(self.names), 2 * away_s)

    def fill_host_disk(self, rng: random.Random, away_s: float) -> None:
        self._fill("host-1", 2 * away_s)

    def _fill(self, name: str, full_s: float) -> None:
        """As a program does that goes on writing, and so takes whatever is freed."""
        with self._locks[disk := self._disks[name]]:
            deadline_s = time.monotonic() + full_s
            while time.monotonic() < deadline_s:
                disk.fill()
                time.sleep(0.1)
            disk.free()

    def hook_away(self, rng: random.Random, away_s: float) -> None:
        with self._locks[self.hook]:
            self.hook.usual_status = 503
            time.sleep(2 * away_s)
            self.hook.usual_status = 200

    def restart_broker(self, rng: random.Random, away_s: float, cleanly: bool = True) -> None:
        with self._locks["broker"]:
            self._broker.stop() if cleanly else self._broker.kill()
            time.sleep(away_s / 4)
            self._broker.start()

    def kill_broker(self, rng: random.Random, away_s: float) -> None:
        self.restart_broker(rng, away_s, cleanly=False)

    def _link(self, rng: random.Random) -> Proxy:
        return rng.choice(rng.choice([self.devices, self.collectors + self.hosts])).proxy

    def cut_link(self, rng: random.Random, away_s: float) -> None:
        with self._locks[link := self._link(rng)]:
            link.swallowing = True
            time.sleep(away_s)
            link.cut()

    def slow_link(self, rng: random.Random, away_s: float) -> None:
        with self._locks[link := self._link(rng)]:
            link.bytes_per_s = _SLOW_BYTES_PER_S
            time.sleep(2 * away_s)
            link.bytes_per_s = None

    def database_away(self, rng: random.Random, away_s: float) -> None:
        with self._locks["database"]:
            if self._postgres:
                self._postgres.stop()  # at once, as in a crash
                time.sleep(away_s)
                self._postgres.start()
                return
            with contextlib.closing(sqlite3.connect(self._folder / "fleet.db", 60)) as database:
                database.execute("BEGIN EXCLUSIVE")
                time.sleep(min(3 * away_s, _SQLITE_AWAY_S))

    def stored(self, name: str) -> list[Detection]:
        """Read all that a device has ever stored, from a copy, as it keeps its outbox locked."""
        with tempfile.TemporaryDirectory() as copy:
            with self.devices[self.names.index(name)].runs[-1].paused():
                for path in (self._folder / name).glob(f"{FILE_NAME}*"):
                    shutil.copy(path, copy)
            with contextlib.closing(sqlite3.connect(Path(copy, FILE_NAME))) as database:
                rows = database.execute("SELECT notice FROM witness ORDER BY rowid")
                return [msgspec.json.decode(row, type=Detection) for (row,) in rows]
