import os
import signal

import pytest

from earmark_installer import building, commands, services, switching
from rig.stand_in import make_release
from stand_in_machine import Clock, Machine, fake_run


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
