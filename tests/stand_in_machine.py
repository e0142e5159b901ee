"""A machine for the installer, with stand-ins for pip, systemd and the clock."""

import itertools
import os
import shutil
import sqlite3
import sys
from contextlib import closing
from pathlib import Path

from earmark_installer import building, commands, services
from earmark_installer.services import Status
from earmark_installer.system import Layout

LISTENING, WAITING = "Listening to mic at 16000 Hz with general", "There is no microphone"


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


def make_plain(machine):
    version = machine.layout.current
    machine.layout.link.unlink()
    version.rename(machine.layout.link)
    (machine.layout.link / "release.json").unlink()
    shutil.rmtree(machine.layout.versions)
