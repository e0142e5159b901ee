"""Installs a fleet's hub for real, with Debian's Mosquitto, under a real systemd."""

import shutil

import pytest

from installing import pip
from rig.container import Container, can_boot

pytestmark = [
    pytest.mark.release,
    pytest.mark.skipif(not can_boot(), reason="It needs root, namespaces and cgroup 2"),
]

FLEET = "/root/fleet"
OFFLINE = ("env", "PIP_NO_INDEX=1", "PIP_FIND_LINKS=/wheels", "TRIAL_S=1")
INSTALL = (*OFFLINE, "/src/firmware_configs/install-hub.sh")
CONNECT = """
from earmark.config.loading import load_config
from earmark.mqtt.broker import resolve_broker
from earmark.mqtt.connection import Connector
broker = resolve_broker(load_config("/van/earmark.toml").broker)
Connector(broker, "any", None, lambda: None).connect().close()
"""


@pytest.fixture
def machine(tmp_path_factory, checkout, wheel):
    """Mosquitto is there as its package leaves it, and the operator has only installed a wheel."""
    wheels = tmp_path_factory.mktemp("wheels")
    pip("wheel", "--wheel-dir", wheels, "hatchling", f"{wheel}[fleet]", python="/usr/bin/python3")
    with Container(tmp_path_factory.mktemp("root"), {checkout: "/src", wheels: "/wheels"}) as hub:
        hub.path("/etc/mosquitto/conf.d").mkdir(parents=True)
        shutil.copy("/etc/mosquitto/mosquitto.conf", hub.path("/etc/mosquitto"))
        shutil.copy("/lib/systemd/system/mosquitto.service", hub.path("/etc/systemd/system"))
        hub.run("useradd", "--system", "--create-home", "--home=/var/lib/mosquitto", "mosquitto")
        hub.run("python3", "-m", "venv", "/root/venv")
        hub.run(*OFFLINE, "/root/venv/bin/pip", "install", "--no-compile", "earmark[fleet]")
        yield hub


def test_a_hub_is_installed_and_then_follows_a_revocation(machine):
    def earmark(*arguments):
        return machine.run("/root/venv/bin/earmark", *arguments)

    def connect():
        return machine.run("/root/venv/bin/python", "-c", CONNECT, check=False)

    earmark("fleet", "init", FLEET, "--host=localhost")
    earmark("fleet", "enroll", "--fleet", FLEET, "van-7")
    earmark("join", f"{FLEET}/bundles/van-7.tar", "--folder=/van")
    assert "not a hub's" in machine.run(*INSTALL, f"{FLEET}/bundles/van-7.tar", check=False)
    machine.run("cp", f"{FLEET}/bundles/hub.tar", "/root/first.tar")
    assert "No broker" not in machine.run(*INSTALL, "/root/first.tar")
    assert machine.show("mosquitto", "LimitNOFILESoft") == "65536"
    machine.wait_for_log("earmark-collector", "Subscribed")
    machine.wait_for_log("earmark-dashboard", "http://")
    assert connect() == ""
    machine.wait_for_log("mosquitto", "as van-7")
    # With no log file to rotate, Debian never reloads the broker.
    assert not machine.path("/var/log/mosquitto/mosquitto.log").exists()
    keys = list(machine.path("/etc/earmark").rglob("*.pem"))
    assert {key.stat().st_mode & 0o007 for key in keys} == {0}

    earmark("fleet", "revoke", "--fleet", FLEET, "van-7")
    earmark("fleet", "renew", "--fleet", FLEET, "hub")
    for bundle in (f"{FLEET}/bundles/hub.tar", "/root/first.tar"):
        before = machine.journal("earmark-collector").count("Subscribed")
        machine.run(*INSTALL, bundle)
        machine.wait_for_log("earmark-collector", "Subscribed", before + 1)
        assert "certificate" in connect().splitlines()[-1]
