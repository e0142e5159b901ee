"""`detect --scheduler` on clusters that cannot do the work."""

import os
import subprocess
import sys
from contextlib import ExitStack

import pytest

from earmark.cli.detect import detect
from earmark.errors import EarmarkError
from earmark.survey import cluster
from helpers import assert_scene_events, invoke, table_events
from rig.device import Program
from rig.ports import spare_port

pytestmark = pytest.mark.slow


@pytest.fixture
def dask(tmp_path):
    """Starts a part of a cluster. With `version`, that is the text of its `earmark.version`."""
    port = spare_port()

    def start(role, version=None):
        environment = dict(os.environ)
        if version:
            (package := tmp_path / role / "earmark").mkdir(parents=True)
            (package / "__init__.py").touch()
            (package / "version.py").write_text(version)
            environment["PYTHONPATH"] = str(package.parent)
        own = {
            "scheduler": ["--port", str(port)],
            "worker": [f"tcp://127.0.0.1:{port}", "--no-nanny", "--nthreads=1"],
        }
        local = ["--host=127.0.0.1", "--no-dashboard", "--dashboard-address=127.0.0.1:0"]
        command = [sys.executable, "-m", "dask", role, *own[role], *local]
        process = stack.enter_context(subprocess.Popen(command, env=environment, cwd=tmp_path))
        stack.callback(process.kill)
        return f"tcp://127.0.0.1:{port}"

    with ExitStack() as stack:
        yield start


@pytest.fixture(autouse=True)
def _patient(monkeypatch):
    monkeypatch.setattr(cluster, "_CONNECT_S", 120)


def test_with_no_workers_it_says_so_and_waits_a_while(dask, scene_wav, monkeypatch):
    address = dask("scheduler")
    monkeypatch.setattr(cluster, "_WORKERS_PATIENCE_S", 0)
    with pytest.raises(EarmarkError, match=r"No worker joined.*dask worker"):
        invoke(detect, scene_wav, "--scheduler", address)
    with Program("detect", scene_wav, "--scheduler", address, "-o", "/dev/stderr") as run:
        run.wait_for_log("has no workers")
        dask("worker")
        assert run.finish(120) == 0
    table = [line for line in run.log.splitlines() if "\t" in line]
    assert_scene_events(table_events("\n".join(table)))


@pytest.mark.parametrize(
    ("role", "version", "words"),
    [
        ("worker", "raise ModuleNotFoundError", "lacks Earmark"),
        ("worker", "VERSION = '0.0.1'", "has Earmark 0.0.1"),
        ("scheduler", "raise ModuleNotFoundError", "lacks Earmark"),
    ],
)
def test_a_machine_without_this_earmark_is_named(dask, scene_wav, role, version, words):
    for each in ("scheduler", "worker"):
        address = dask(each, version if each == role else None)
    with pytest.raises(EarmarkError, match=f"Dask {role} at tcp://.* {words}"):
        invoke(detect, scene_wav, "--scheduler", address)
