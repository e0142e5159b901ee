"""Random, overlapping faults in a whole fleet, and a count of what reached the database.

The broker runs the shipped files, with TLS. Each client reaches it through a proxy of its own.
"""

import contextlib
import random
import re
import shutil
import sqlite3
import tempfile
import threading
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import msgspec

from earmark.delivery.outbox_file import FILE_NAME, Ledger, OutboxFile
from earmark.delivery.queued_event import QueuedEvent
from earmark.demo.sounds import RATE_HZ, make_scene
from earmark_host.fleet.database import Database
from rig import secure
from rig.device import Device, Program
from rig.mosquitto import Proxy
from rig.postgres import Postgres

# Dealt in turn and then shuffled, so a short run has every kind.
FAULTS = (
    *("kill_broker", "kill_collector", "kill_device", "restart_broker", "cut_link", "slow_link"),
    *("database_away", "kill_device", "cut_link", "kill_collector"),
)
_SPEED = 2  # times real time
_SLOW_BYTES_PER_S = 5_000
_SQLITE_AWAY_S = 12.0  # at most; the collector takes ten seconds of it for a failure
# What a device has stored, in the transaction that stores it and whatever happens to it later.
_WITNESS = """CREATE TABLE witness (notice BLOB);
    CREATE TRIGGER witness AFTER INSERT ON messages
    BEGIN INSERT INTO witness VALUES (new.notice); END"""

_Events = dict[tuple[str, str], tuple[str, bool]]  # by device and id: its label, and if it ended


@dataclass(frozen=True)
class Trial:
    """What to run. Without `receipts` the devices behave as the first release's did."""

    faults: int
    devices: int = 10
    collectors: int = 1
    receipts: bool = True
    kinds: Sequence[str] = FAULTS
    gap_s: float = 2.0  # between the beginnings of two faults, on average
    patience_s: float = 120.0  # at the end, with no event arriving
    seed: int = 0


@dataclass(frozen=True)
class Outcome:
    """Counts of events, but for the first and the last."""

    faults: Counter[str]
    stored: int
    missing: int  # or without its end, or under another label
    extra: int  # rows beyond one for each stored event
    resent: int
    stopped_by_themselves: int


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


class _Fleet:
    """Each fault lasts `away_s`, and waits for any earlier fault of the same part."""

    def __init__(
        self, folder: Path, trial: Trial, postgres: Postgres | None, stack: contextlib.ExitStack
    ) -> None:
        self._folder, self._trial, self._postgres, self._stack = folder, trial, postgres, stack
        self._locks: dict[object, threading.Lock] = defaultdict(threading.Lock)
        self.url = postgres.new_database() if postgres else f"sqlite:///{folder}/fleet.db"
        self.names = [f"van-{number}" for number in range(trial.devices)]
        logins = [f"collector-{number + 1}" for number in range(trial.collectors)]
        self._broker = stack.enter_context(secure.shipped_broker(folder, users=self.names + logins))
        self.collectors = [self._collector(login) for login in logins]
        for each in self.collectors:
            each.runs[0].wait_for_log("Subscribed")
        self.devices = [self._device(name) for name in self.names]
        for each in self.devices:
            each.runs[0].wait_for_log("Connected", timeout_s=300)
        self.is_sounding, self._done = True, threading.Event()
        tasks = [(self._feed, each, at) for at, each in enumerate(self.devices)]
        pool = stack.enter_context(ThreadPoolExecutor(len(tasks) + 1))
        self.tasks = [pool.submit(self._supervise), *(pool.submit(*task) for task in tasks)]
        stack.callback(self._done.set)

    def _client(self, login: str, start: Callable[[Path], Program]) -> _Client:
        proxy = self._stack.enter_context(Proxy(self._broker.port))
        url, more = proxy.url.replace("mqtt", "mqtts"), f"receipts = {self._trial.receipts}".lower()
        config = secure.login_config(self._folder, url, login, more)
        client = _Client(lambda: start(config), proxy)
        self._stack.callback(lambda: client.runs[-1].kill())
        return client

    def _collector(self, login: str) -> _Client:
        options = ["--db", self.url, "--name", login, *["--share=a"] * (self._trial.collectors > 1)]
        return self._client(
            login, lambda config: Program("fleet", "collect", "--config", config, *options)
        )

    def _device(self, name: str) -> _Client:
        (state := self._folder / name).mkdir()
        with contextlib.closing(OutboxFile(state)) as outbox:
            outbox.commit({}, 0, Ledger())
        with contextlib.closing(sqlite3.connect(state / FILE_NAME)) as database:
            database.executescript(_WITNESS)
        return self._client(
            name, lambda config: Device("--config", config, "--input", "-", "--state-dir", state)
        )

    def _supervise(self) -> None:
        while not self._done.wait(0.2):
            for client in self.collectors + self.devices:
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

    def restart_broker(self, rng: random.Random, away_s: float, cleanly: bool = True) -> None:
        with self._locks["broker"]:
            self._broker.stop() if cleanly else self._broker.kill()
            time.sleep(away_s / 4)
            self._broker.start()

    def kill_broker(self, rng: random.Random, away_s: float) -> None:
        self.restart_broker(rng, away_s, cleanly=False)

    def _link(self, rng: random.Random) -> Proxy:
        return rng.choice(rng.choice([self.devices, self.collectors])).proxy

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

    def stored(self) -> _Events:
        """From copies, as a running device keeps its outbox locked."""
        events: _Events = {}
        for name, client in zip(self.names, self.devices, strict=True):
            with tempfile.TemporaryDirectory() as copy:
                with client.runs[-1].paused():
                    for path in (self._folder / name).glob(f"{FILE_NAME}*"):
                        shutil.copy(path, copy)
                with contextlib.closing(sqlite3.connect(Path(copy, FILE_NAME))) as database:
                    for (row,) in database.execute("SELECT notice FROM witness ORDER BY rowid"):
                        queued = msgspec.json.decode(row, type=QueuedEvent)
                        events[name, queued.id] = (queued.label, not queued.is_start)
        return events

    def rows(self) -> list[tuple[tuple[str, str], tuple[str, bool]]]:
        with contextlib.closing(Database(self.url)) as database:
            found = database.rows("SELECT device, id, label, offset_ms FROM events")
        return [((device, key), (label, end is not None)) for device, key, label, end in found]


def run_trial(folder: Path, trial: Trial, postgres: Postgres | None = None) -> Outcome:
    """On SQLite unless `postgres` is given."""
    rng = random.Random(trial.seed)
    faults = [trial.kinds[number % len(trial.kinds)] for number in range(trial.faults)]
    rng.shuffle(faults)
    with contextlib.ExitStack() as stack:
        fleet, begun = _Fleet(folder, trial, postgres, stack), []
        with ThreadPoolExecutor(16) as pool:
            for fault in faults:
                time.sleep(rng.uniform(0, 2 * trial.gap_s))
                away_s = rng.uniform(0.1, 2.5) * trial.gap_s
                begun.append(
                    pool.submit(getattr(fleet, fault), random.Random(rng.random()), away_s)
                )
        for each in begun:
            each.result()
        fleet.is_sounding = False
        stored, rows = _settle(fleet, trial.patience_s)
        runs = [run for client in fleet.collectors + fleet.devices for run in client.runs]
        # A collector that is started while its database is away says so and exits.
        stopped = sum(
            run.process.returncode not in (None, -9)
            and ("Subscribed" in run.log or "Error: The database" not in run.log)
            for run in runs
        )
    for task in fleet.tasks:
        task.result()
    return Outcome(
        Counter(faults),
        len(stored),
        len({(key, (label, True)) for key, (label, _) in stored.items()} - set(rows)),
        len(rows) - len(stored.keys() & dict(rows).keys()),
        sum(int(count) for run in runs for count in re.findall(r"database lacks (\d+)", run.log)),
        stopped,
    )


def _settle(
    fleet: _Fleet, patience_s: float
) -> tuple[_Events, list[tuple[tuple[str, str], tuple[str, bool]]]]:
    """Until all that is stored has ended and arrived, or nothing has changed for too long."""
    before, deadline_s = None, 0.0
    while True:
        time.sleep(1)
        rows, stored = fleet.rows(), fleet.stored()
        if (now := (dict(rows), stored)) != before:
            before, deadline_s = now, time.monotonic() + patience_s
        elif time.monotonic() > deadline_s or (
            dict(rows) == stored and all(has_ended for _, has_ended in stored.values())
        ):
            return stored, rows
