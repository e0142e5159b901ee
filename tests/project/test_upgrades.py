"""Upgrades under a real systemd, on a disk whose power can be cut, and the playbook over SSH."""

import io
import json
import os
import subprocess
import sys
import tarfile
from contextlib import ExitStack
from pathlib import Path

import pytest

from helpers import ROOT
from installing import run
from rig.container import Container, can_boot, make_disk
from rig.sshd import Sshd
from rig.stand_in import make_release
from rig.waiting import wait_for

pytestmark = [
    pytest.mark.release,
    pytest.mark.skipif(not can_boot(), reason="It needs root, namespaces and cgroup 2"),
]

QUICK = {"TRIAL_S": "1", "PIP_NO_INDEX": "1", "PIP_DISABLE_PIP_VERSION_CHECK": "1"}
QUEUED = (
    "import sqlite3; outbox = sqlite3.connect('/var/lib/earmark/outbox.sqlite');"
    "print(*(row[0].split()[0] for row in outbox.execute('SELECT notice FROM messages')))"
)


@pytest.fixture(scope="module")
def releases(tmp_path_factory):
    folder = tmp_path_factory.mktemp("releases")
    for number, fault in {"1.0": "", "2.0": "", "3.0": "crash"}.items():
        make_release(folder / number, number, fault)
    return folder


def installer(number, **variables):
    settings = [f"{name}={value}" for name, value in (QUICK | variables).items()]
    return ["env", *settings, f"/releases/{number}/firmware_configs/install.sh", "vehicle"]


def assert_runs(machine, number):
    wait_for(lambda: not machine.path("/opt/earmark-versions/trial.json").exists(), "the end", 120)
    wait_for(lambda: machine.show("earmark", "ActiveState") == "active", "the service", 120)
    assert machine.run("/opt/earmark/bin/earmark", "--version").split() == [number]
    assert machine.run("systemctl", "cat", "earmark").endswith(f"# Of {number}\n")
    assert machine.show("earmark", "NeedDaemonReload") == "no"
    assert queued(machine)[-1] == number


def queued(machine):
    return machine.run("python3", "-c", QUEUED).split()


def start(machine, command):
    return subprocess.Popen([*machine.entering, *command], stdout=subprocess.PIPE, text=True)


def start_trial(machine, number, trial_s=600):
    process = start(machine, installer(number, TRIAL_S=trial_s))
    assert any(line.startswith("Trying") for line in process.stdout)
    wait_for(lambda: machine.show("earmark", "ActiveState") == "active", "the new version", 120)
    process.stdout.close()
    return process


def test_a_plain_installation_outlives_every_way_that_an_upgrade_can_fail(releases, tmp_path):
    (tmp_path / "root").mkdir()
    disk = make_disk(tmp_path / "disk", 600)
    with Container(tmp_path / "root", {releases: "/releases"}, disk) as machine:
        # This is how Earmark was installed before it had versions.
        machine.run("useradd", "--system", "--user-group", "earmark")
        machine.run("groupadd", "render")
        machine.run("python3", "-m", "venv", "/opt/earmark")
        machine.run("/opt/earmark/bin/pip", "install", "--no-index", "/releases/1.0")
        machine.run("cp", "/releases/1.0/firmware_configs/earmark.service", "/etc/systemd/system")
        machine.run("systemctl", "enable", "--now", "earmark")
        machine.run("sync", "--file-system", "/")

        machine.path("/unflushed").write_text("lost")
        machine.cut_power()
        assert "lost" not in machine.run("cat", "/unflushed", check=False)
        assert_runs(machine, "1.0")

        building = start(machine, installer("2.0"))
        assert building.stdout.readline().startswith("Building")
        machine.cut_power()
        building.communicate()
        assert_runs(machine, "1.0")

        report = machine.run(*installer("3.0"), check=False)
        assert "went back to 1.0-first" in report
        assert "The stand-in has crashed" in machine.run("earmark-upgrade", "status")
        assert_runs(machine, "1.0")

        trying = start_trial(machine, "2.0")
        machine.cut_power()
        trying.wait()
        assert_runs(machine, "1.0")
        assert "cut short" in machine.run("earmark-upgrade", "status")
        assert "undid" in machine.run("cat", "/opt/earmark/upgrade-undone.txt")
        assert "later format" not in machine.journal("earmark")

        killed = start_trial(machine, "2.0")
        (inside,) = Path(f"/proc/{killed.pid}/task/{killed.pid}/children").read_text().split()
        os.kill(int(inside), 9)
        killed.wait()
        assert_runs(machine, "1.0")

        # The session ends and its pipe closes, while a second installer is waiting.
        dropped = start_trial(machine, "2.0", 6)
        (inside,) = Path(f"/proc/{dropped.pid}/task/{dropped.pid}/children").read_text().split()
        os.kill(int(inside), 1)
        assert "Nothing has changed" in machine.run(*installer("2.0"))
        assert dropped.wait() == 0
        machine.cut_power()
        assert_runs(machine, "2.0")

        machine.run("env", "TRIAL_S=1", "earmark-upgrade", "back")
        assert_runs(machine, "1.0")
        assert " ".join(queued(machine)) == "1.0 1.0 1.0 3.0 1.0 2.0 1.0 2.0 1.0 2.0 2.0 1.0"
        assert machine.run("find", "/var/lib/earmark", "!", "-user", "earmark") == ""
        assert len(list(machine.path("/opt/earmark-versions").glob("?.0-*"))) == 2


def write_bundle(path, secret):
    with tarfile.open(path, "w") as tar:
        member = tarfile.TarInfo("bundle.json")
        content = json.dumps({"role": "device", "key": secret}).encode()
        member.size = len(content)
        tar.addfile(member, io.BytesIO(content))


def test_the_playbook_goes_in_batches_and_stops_when_a_van_goes_back(releases, tmp_path):
    names = ["van-1", "van-2", "van-3"]
    (tmp_path / "bundles").mkdir()
    with ExitStack() as stack:
        vans, servers = {}, {}
        for name in names:
            (tmp_path / name).mkdir()
            vans[name] = stack.enter_context(Container(tmp_path / name, {}))
            servers[name] = stack.enter_context(Sshd(tmp_path / f"ssh-{name}", vans[name]))
            write_bundle(tmp_path / f"bundles/{name}.tar", f"secret-of-{name}")
        hosts = {name: server.variables for name, server in servers.items()}
        inventory = {"all": {"hosts": hosts, "vars": {"earmark_environment": QUICK}}}
        (tmp_path / "hosts.json").write_text(json.dumps(inventory))

        def play(number, *options):
            archive = tmp_path / f"{number}.tar.gz"
            if not archive.exists():
                run("tar", "-czf", archive, "-C", releases, number)
            result = run(
                Path(sys.executable).with_name("ansible-playbook"),
                *("-i", "hosts.json", ROOT / "firmware_configs/ansible/upgrade.yml", *options),
                *("-e", f"earmark_release={archive.name} earmark_bundles=bundles earmark_first=1"),
                env=os.environ | {"ANSIBLE_HOME": str(tmp_path / "ansible"), "PWD": str(tmp_path)},
                stdin=subprocess.DEVNULL,
                cwd=tmp_path,
                check=False,
            )
            assert "secret-of" not in result.stdout + result.stderr
            return result.returncode, result.stdout

        servers["van-1"].go_offline()
        status, said = play("1.0", "-vvv", "--diff")
        assert status == 0, said
        assert "passed over: van-1" in said
        assert "Run this again for: van-1" in said
        assert not vans["van-1"].path("/opt/earmark").exists()
        for name in names[1:]:
            assert_runs(vans[name], "1.0")
            assert f"secret-of-{name}" in vans[name].run("cat", "/etc/earmark/earmark.pem")
            rights = vans[name].run("stat", "-c", "%a %G", "/etc/earmark/earmark.pem")
            assert rights == "640 earmark\n"

        status, said = play("1.0")
        assert (status, said.count("changed=0")) == (0, 3), said
        assert queued(vans["van-2"]) == ["1.0"]

        status, said = play("3.0")
        assert status != 0
        assert "van-2 went back" in said
        assert "The stand-in has crashed" in said
        assert_runs(vans["van-2"], "1.0")
        assert queued(vans["van-3"]) == ["1.0"]

        servers["van-2"].go_offline(after_one_session=True)
        status, said = play("2.0")
        assert status != 0
        assert "van-2 went offline" in said
        assert queued(vans["van-3"]) == ["1.0"]

        (tmp_path / "bundles/van-3.tar").unlink()
        status, said = play("2.0")
        assert status != 0
        assert "van-3.tar, so no device was changed" in said
        assert queued(vans["van-3"]) == ["1.0"]
