"""Follows the pages on fleets, with one temporary folder for all their machines.

The files and commands are the pages' own, and the services run the shipped units' commands.
Installing software and changing owners need root, so they are left out: tests/project has those.
"""

import configparser
import getpass
import json
import os
import re
import shlex
import subprocess
import sys
import urllib.request
from contextlib import ExitStack, chdir
from pathlib import Path

import pytest

from earmark.cli.join import join
from earmark.demo.broker import HOST
from earmark.demo.sounds import RATE_HZ, make_scene
from earmark.inference.store import write_model
from earmark.service.environment_file import parse_environment
from helpers import ROOT, earmark, invoke
from rig.device import Device, Program
from rig.forgery import renamed
from rig.ports import spare_port
from rig.waiting import wait_for

pytestmark = pytest.mark.slow

BLOCK = re.compile(r"(?:^`([^`\n]+)`:\n\n)?^```(\w+)\n(.*?)^```$", re.DOTALL | re.MULTILINE)
INSTALLING = re.compile(r"^.*(apt install|pip install|install\.sh).*$", re.MULTILINE)
STAND_INS = f"""
sudo() {{ [ "$1" != -u ] || shift 2; "$@"; }}
id() {{ echo 0; }}
chown() {{ shift; ls "$@" >/dev/null; }}
scp() {{ cp ~/"${{1#*:}}" "$2"; }}
sync() {{ :; }}
systemctl() {{ [ "$1" = restart ] || [ "$1" = daemon-reload ]; echo "${{2-}}" >>~/restarted; }}
earmark() {{ {shlex.quote(sys.executable)} -m earmark "$@"; }}
"""
VANS = ("van-7", "van-8", "van-9")
DATABASE = "--db=sqlite:////var/lib/earmark-fleet/fleet.db"


def blocks(page):
    return BLOCK.findall((ROOT / "docs" / page).read_text())


class Reader:
    """Does what a page says."""

    def __init__(self, root, stack):
        self.root, self.stack, self.port = root, stack, spare_port()
        self.printed, self.services = "", {}
        for folder in ("home", "etc/earmark", "etc/mosquitto/conf.d", "etc/systemd/system"):
            (root / folder).mkdir(parents=True)

    def here(self, text):
        text = re.sub(r"/(etc|var/lib)/", rf"{self.root}\g<0>", text)
        text = text.replace("--host hub.local", "--host hub.local --port 8883")
        return text.replace("hub.local", "localhost").replace("8883", str(self.port))

    def follow(self, blocks):
        for name, language, text in blocks:
            if name:
                if key := re.search(r'public_key = ".*"', self.printed):
                    text = re.sub(r'public_key = ".*"', key[0], text)
                path = Path(self.here(name).replace("~", str(self.root / "home")))
                path.write_text(self.here(text))
            elif language == "console":
                continue  # such a command takes minutes
            elif language != "sh":
                assert text.strip() in self.printed
            elif "install-hub.sh ~/hub.tar" in text:
                self.install_hub()
            elif "install.sh ~/van-7.tar" in text:
                self.install_vans()
            else:
                self.run(text)

    def run(self, commands):
        for installer in re.findall(r"install\.sh (\w+)", commands):
            names = (f"earmark-{installer}.service", f"{installer}.toml")
            assert any((ROOT / "firmware_configs" / name).exists() for name in names)
        restarted = self.root / "home" / "restarted"
        restarted.write_text("")
        result = subprocess.run(
            ["bash", "-ec", STAND_INS + self.here(INSTALLING.sub("", commands))],
            cwd=ROOT,
            env={**os.environ, "HOME": str(self.root / "home")},
            capture_output=True,
            text=True,
        )
        assert result.returncode == 0, result.stdout + result.stderr
        self.printed += result.stdout
        for unit in restarted.read_text().split():
            self.start_broker() if unit == "mosquitto" else self.start(unit)

    def install_hub(self):
        """Runs the real script, with an installer that only joins and adds the collector."""
        script = (ROOT / "firmware_configs/install-hub.sh").read_text()
        script = script.replace('"$here/../tools/need-packages"', ":")
        installer = "touch $units/earmark-collector.service; earmark join --folder $etc"
        script = script.replace('"$here/install.sh"', installer)
        self.run(f"set -- ~/fleet/bundles/hub.tar\n{script}")

    def install_vans(self):
        for van in VANS:
            bundle = self.root / f"home/fleet/bundles/{van}.tar"
            invoke(join, bundle, "--folder", self.root / van / "etc/earmark")
            self.start("earmark", van)

    def devices(self):
        printed = earmark("fleet", "devices", self.here(DATABASE), "--format=jsonl").stdout
        return list(map(json.loads, printed.splitlines()))

    def start_broker(self):
        shipped = (self.root / "etc/mosquitto/conf.d/earmark.conf").read_text()
        if str(self.root) not in shipped:
            shipped = self.here(shipped).replace(f"{self.port}\n", f"{self.port} {HOST}\n")
        assert re.findall("^listener .*", shipped, re.MULTILINE) == [f"listener {self.port} {HOST}"]
        config = self.root / "mosquitto.conf"
        config.write_text(f"user {getpass.getuser()}\npersistence_location {self.root}/\n{shipped}")
        log = self.root / "mosquitto.log"
        path = {"PATH": f"{os.environ['PATH']}:/usr/sbin"}
        with log.open("w") as file:
            broker = subprocess.Popen(["mosquitto", "-c", config], stderr=file, env=path)
        self.stack.enter_context(broker)
        self.stack.callback(broker.terminate)
        wait_for(lambda: " running" in log.read_text(), "Mosquitto")

    def start(self, unit, machine=""):
        """A `machine` has a root of its own."""
        text = self.here((ROOT / "firmware_configs" / f"{unit}.service").read_text())
        parser = configparser.ConfigParser(strict=False, interpolation=None)
        parser.read_string(text.replace(str(self.root), str(self.root / machine)))
        service = parser["Service"]
        file = Path(service["EnvironmentFile"].lstrip("-"))
        environment = parse_environment(file.read_text()) if file.exists() else {}
        state = self.root / machine / "var/lib" / service["StateDirectory"]
        state.mkdir(parents=True, exist_ok=True)
        environment["STATE_DIRECTORY"] = str(state)
        command = service["ExecStart"].replace("$OPTIONS", environment.get("OPTIONS", ""))
        _, *arguments = command.split()
        with chdir(state):
            if unit == "earmark":
                program = Device(*arguments[1:], "--input=-", environment=environment)
            else:
                free = ["--port=0"] * ("dashboard" in unit)
                program = Program(*arguments, *free, environment=environment)
        self.services[machine or unit] = self.stack.enter_context(program)
        if unit == "earmark":
            program.feed(make_scene()[: 10 * RATE_HZ])
            program.wait_for_log("Connected")
        elif "collector" in unit:
            program.wait_for_log("Subscribed")

    def assert_a_siren_is_shown(self):
        def is_stored():
            return "horn.threshold" in earmark("fleet", "devices", self.here(DATABASE)).stdout

        wait_for(is_stored, "the collector")
        self.follow(blocks("dashboard.md")[:1])
        siren = re.findall(r"^van-7\t(\w+)\tsiren\t", self.printed, re.MULTILINE)[0]
        dashboard = self.services["earmark-dashboard"].first_line()
        with urllib.request.urlopen(f"{dashboard}api/events") as answer:
            assert siren in answer.read().decode()
        assert "refused" not in "".join(program.log for program in self.services.values())


def test_five_commands_make_a_fleet_of_three_and_the_pages_go_on_from_there(tmp_path):
    page = blocks("fleet.md")
    assert sum(len(text.splitlines()) for _, _, text in page[:4]) == 5
    with ExitStack() as stack:
        reader = Reader(tmp_path, stack)
        reader.follow(page[:4])
        assert re.findall(r"(van-\d)\tapplied\tgeneral-quick", reader.printed) == list(VANS)
        reader.start("earmark-dashboard")
        reader.assert_a_siren_is_shown()
        secrets = [*tmp_path.rglob("*.pem"), *tmp_path.rglob("*.key"), *tmp_path.rglob("*.acl")]
        assert {path.stat().st_mode & 0o007 for path in secrets} == {0}

        reader.follow(page[4:])
        assert "bundles/van-10.tar\nbundles/depot.tar\n" in reader.printed
        assert "Revoked 1 certificate." in reader.printed
        # The broker's certificate is the oldest, and so the first to expire.
        (expires,) = re.findall(r"^hub\thub\tvalid\t(\S+)", reader.printed, re.MULTILINE)
        reported = [each["health"]["certificate_expires"][:10] for each in reader.devices()]
        assert reported == [expires] * 3

        write_model(renamed("owls"), tmp_path / "home/fleet/owls.tflite")
        reader.printed = ""
        reader.follow(blocks("remote.md"))
        assert re.findall(r"van-7\t(.*)", reader.printed)[:2] == ["applied\tgeneral-quick"] * 2
        reader.services["van-7"].wait_for_log("Remote model: applied. owls")
        assert "refused" not in "".join(program.log for program in reader.services.values())


@pytest.mark.release
def test_a_fleet_can_be_set_up_by_hand(tmp_path):
    with ExitStack() as stack:
        reader = Reader(tmp_path, stack)
        reader.follow(blocks("fleet-by-hand.md"))
        assert "van-7\tapplied\tgeneral" in reader.printed
        # Mosquitto has announced that it will refuse these if other users can read them.
        for name in ("earmark.acl", "passwords"):
            assert (tmp_path / "etc/mosquitto/earmark" / name).stat().st_mode & 0o077 == 0
        reader.assert_a_siren_is_shown()
        reader.run("mv ~/fleet ~/old; earmark fleet init ~/fleet --host hub.local")
        with pytest.raises(AssertionError, match="Error: The broker was set up by hand"):
            reader.install_hub()
