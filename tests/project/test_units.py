"""Runs the installer for real, and the units that it installs, under a real systemd."""

import json
import shutil
import sys
import sysconfig
import time
from pathlib import Path

import pytest

from earmark.demo.sounds import RATE_HZ
from earmark.service.environment_file import parse_environment
from installing import pip, version_of
from rig.container import Container, can_boot
from rig.microphone import VirtualMicrophone
from rig.waiting import wait_for

SYSTEM_PYTHON = "/usr/bin/python3"
PASSWORD = 'it\'s a "secret" $HOME'
LOGIN = r"""EARMARK_MQTT_USERNAME=van
EARMARK_MQTT_PASSWORD="it's a \"secret\" \$HOME"
"""
AWKWARD = "#T0=0\nT1=it's # so \n T2 = 'a\\b\nc'\nT3=\"a\\$\\d\" e\nT4=a\\\nb\\\\\\ \nexport T5=5\n"
# Like gpiozero's lgpio, it makes a pipe in its working folder.
ALERT = "mkfifo .pipe && rm .pipe && id -Gn >groups; touch /etc/x /opt/x; env -0 >e; mv e alerted"
DEVICE = f"""device_id = "van"
[input]
wait = true
[broker]
url = "mqtt://localhost"
[alerts]
command = ["sh", "-c", "{ALERT}"]
[clips]
enabled = true
privacy = false
send = ["siren"]
"""
SOONER = "/etc/systemd/system/earmark.service.d/sooner.conf"
FLEET = ("--db", "sqlite:////var/lib/earmark-fleet/fleet.db", "--format", "jsonl")

pytestmark = [
    pytest.mark.release,
    pytest.mark.skipif(not can_boot(), reason="It needs root, namespaces and cgroup 2"),
]


@pytest.fixture(scope="module")
def room():
    with VirtualMicrophone().plug_in() as microphone:
        yield microphone


@pytest.fixture(scope="module")
def machine(tmp_path_factory, checkout, wheel, room):
    """With a broker that asks for a password, and the wheels that the installer will want."""
    wheels = tmp_path_factory.mktemp("wheels")
    wanted = ("hatchling", f"{wheel}[mic,fleet]")
    pip("wheel", "--wheel-dir", wheels, *wanted, python=SYSTEM_PYTHON)
    (wheels / wheel.name).unlink()
    sound = Path(room.environment["ALSA_CONFIG_PATH"]).parent
    shared = {checkout: "/src", wheels: "/wheels", Path(sysconfig.get_path("purelib")): "/site"}
    with Container(tmp_path_factory.mktemp("root"), {**shared, sound: "/sound"}) as container:
        container.path("/etc/mosquitto.conf").write_text(
            "user nobody\nlistener 1883 127.0.0.1\npassword_file /etc/logins\n"
        )
        container.run("mosquitto_passwd", "-c", "-b", "/etc/logins", "van", PASSWORD)
        container.run("chown", "nobody", "/etc/logins")
        container.run("systemd-run", "--unit=broker", "mosquitto", "-c", "/etc/mosquitto.conf")
        container.run("groupadd", "gpio")
        sound.chmod(0o755)
        yield container


def install(machine, choice, *variables, source="/src", check=True):
    offline = ("PIP_NO_INDEX=1", "PIP_FIND_LINKS=/wheels", "PIP_NO_COMPILE=0", "TRIAL_S=3")
    script = f"{source}/firmware_configs/install.sh"
    return machine.run("env", *offline, *variables, script, choice, check=check)


def as_user(machine, user, *arguments):
    becoming = ("setpriv", "--reuid", user, "--regid", user, "--init-groups", "--reset-env")
    return machine.run(*becoming, "earmark", *arguments, check=False)


@pytest.fixture(scope="module")
def device(machine):
    """Set up as docs/raspberry-pi.md says."""
    install(machine, "home")
    machine.wait_for_log("earmark", "Waiting for it")
    machine.path("/etc/earmark/earmark.toml").write_text(DEVICE)
    sound = "PULSE_SERVER=unix:/sound/socket\nALSA_CONFIG_PATH=/sound/alsa.conf\n"
    machine.path("/etc/earmark/environment").write_text(LOGIN + sound + AWKWARD)
    # A trial lasts until the watchdog is next fed.
    machine.path(SOONER).parent.mkdir()
    machine.path(SOONER).write_text("[Service]\nWatchdogSec=40\n")
    machine.run("systemctl", "daemon-reload")
    machine.run("systemctl", "restart", "earmark")
    machine.wait_for_log("earmark", "Connected")
    return machine


def test_a_siren_reaches_the_alert_the_host_and_the_dashboard(device, room, scene):
    with_host = version_of(SYSTEM_PYTHON) == sys.version_info[:2]
    for role in ("collector", "dashboard", "host")[: 2 + with_host]:
        # The host borrows this environment's TensorFlow, which is too large to install again.
        borrowed = "PYTHONPATH=/site\n" if role == "host" else ""
        device.path(f"/etc/earmark/{role}.environment").write_text(LOGIN + borrowed)
        install(device, role, *["EXTRAS=fleet"] * (role == "host"))
        device.wait_for_log(f"earmark-{role}", "http://" if role == "dashboard" else "Subscribed")
    room.play(scene[: 8 * RATE_HZ])

    def stored_siren():
        time.sleep(1)
        listed = as_user(device, "earmark-fleet", "fleet", "events", "--classes=siren", *FLEET)
        return next((e for e in map(json.loads, listed.splitlines()) if e["offset"]), None)

    siren = wait_for(stored_siren, "the siren in the database", 120)
    fetch = "import sys, urllib.request as r; print(r.urlopen(sys.argv[1]).read())"
    assert siren["id"] in device.run("python3", "-c", fetch, "http://127.0.0.1:8750/api/events")
    if with_host:
        result = device.path(f"/var/lib/earmark-fleet/stems/van/{siren['id']}/result.json")
        wait_for(result.exists, "the host's result", 180)

    state = device.path("/var/lib/earmark")
    wait_for((state / "alerted").exists, "the alert")
    assert {"audio", "plugdev", "render", "gpio"} <= set((state / "groups").read_text().split())
    assert device.journal("earmark").count("Read-only file system") >= 2
    given = dict(pair.split("=", 1) for pair in (state / "alerted").read_text().split("\0")[:-1])
    assert {k: v for k, v in given.items() if k[1:].isdigit()} == parse_environment(AWKWARD)


def test_check_as_the_manual_runs_it(device, room, scene):
    device.run("systemctl", "stop", "earmark")
    assert device.show("earmark", "Result") == "success"
    room.play(scene, wait=False)
    options = ("--config", "/etc/earmark/earmark.toml", "--state-dir", "/var/lib/earmark")
    report = as_user(device, "earmark", "check", *options)
    assert [line.split()[0] for line in report.splitlines()] == ["ok"] * 6, report

    device.run("chmod", "600", "/etc/earmark/environment")
    assert "chmod 640" in as_user(device, "earmark", "check", *options, "--input", "/dev/null")
    device.run("chmod", "640", "/etc/earmark/environment")


def test_a_release_that_migrates_the_outbox_and_crashes_loses_no_event(device, room, scene):
    def stored():
        time.sleep(1)
        listed = as_user(device, "earmark-fleet", "fleet", "events", "--classes=siren", *FLEET)
        return {event["id"] for event in map(json.loads, listed.splitlines())}

    device.run("systemctl", "disable", "--now", "earmark-host", "earmark-dashboard", check=False)
    before, config = stored(), device.path("/etc/earmark/earmark.toml")
    device.run("systemctl", "kill", "--signal=STOP", "broker")
    listened = device.journal("earmark").count("Listening")
    device.path("/var/lib/earmark/alerted").unlink(missing_ok=True)
    device.run("systemctl", "restart", "earmark")
    device.wait_for_log("earmark", "Listening", listened + 1)
    room.play(scene[: 8 * RATE_HZ])
    wait_for(device.path("/var/lib/earmark/alerted").exists, "the alert")

    broken = shutil.copytree(device.path("/src"), device.path("/broken"), symlinks=True)
    with (broken / "edge/earmark/outbox/file.py").open("a") as file:
        file.write("OUTBOX_VERSION += 1\n")
    with (broken / "edge/earmark/device/supervisor.py").open("a") as file:
        file.write("Supervisor.run = lambda self: 1 / 0\n")
    report = install(device, "home", "WEB=8751", source="/broken", check=False)
    assert "went back" in report
    assert "division by zero" in report
    assert "has not come up either" not in report
    assert config.read_text() == DEVICE
    device.run("systemctl", "kill", "--signal=CONT", "broker")
    wait_for(lambda: stored() - before, "the siren that was queued", 120)


def test_bundles_are_installed_as_they_are_and_renewed(device):
    device.run("earmark", "fleet", "init", "/root/fleet", "--host", "localhost")
    device.run("earmark", "fleet", "enroll", "--fleet", "/root/fleet", "van")
    device.run("useradd", "--system", "--user-group", "mosquitto")
    device.path("/etc/earmark/collector.environment").write_text("")
    install(device, "/root/fleet/bundles/hub.tar")
    device.run("systemd-run", "mosquitto", "-c", "/etc/earmark/broker/earmark.conf")
    for step in (None, "renew"):
        if step:
            device.run("earmark", "fleet", step, "--fleet", "/root/fleet", "van")
        connected = device.journal("earmark").count(":8883 with MQTT")
        assert "Changed the settings" in install(device, "/root/fleet/bundles/van.tar")
        device.wait_for_log("earmark", ":8883 with MQTT", connected + 1)
        rights = device.run("sh", "-c", "stat -c '%a %G' /etc/earmark/earmark*")
        assert rights == "640 earmark\n" * 4
    assert "Nothing has changed" in install(device, "/root/fleet/bundles/van.tar")
    assert "van" in as_user(device, "earmark-fleet", "fleet", "devices", *FLEET)


def test_the_watchdog_is_fed_by_audio_and_restarts_a_deaf_device(device, room):
    device.path(SOONER).write_text("[Service]\nWatchdogSec=8\nRestartSec=0\n")
    device.run("systemctl", "daemon-reload")
    device.run("systemctl", "restart", "earmark")
    began_us = int(device.show("earmark", "ActiveEnterTimestampMonotonic"))

    def has_outlived_one_period():
        time.sleep(0.5)
        return int(device.show("earmark", "WatchdogTimestampMonotonic")) - began_us > 8e6

    wait_for(has_outlived_one_period, "the watchdog's feeding", 120)
    assert device.show("earmark", "NRestarts") == "0"
    listened = device.journal("earmark").count("Listening")
    room.unplug()
    device.wait_for_log("earmark", "Watchdog timeout")
    room.plug_in()
    device.wait_for_log("earmark", "Listening", listened + 1)
    assert device.show("earmark", "NRestarts") != "0"
