"""Brokers that lack something which Earmark needs."""

import pytest

from helpers import SCRIPT_PHASES, earmark, phases
from rig.device import Device, Program
from rig.mosquitto import Mosquitto

pytestmark = pytest.mark.slow

LACKING = {"retain_available false": "retained messages", "max_qos 0": "QoS 1"}


@pytest.mark.parametrize("protocol", ["auto", "3.1.1"])
@pytest.mark.parametrize(("setting", "need"), LACKING.items())
def test_check_names_what_the_broker_lacks(tmp_path, scene_wav, setting, need, protocol):
    (tmp_path / "a.toml").write_text(f"broker.protocol = '{protocol}'")
    with Mosquitto(tmp_path, f"allow_anonymous true\n{setting}") as broker:
        flags = ("--config", tmp_path / "a.toml", "--input", scene_wav, "--broker", broker.url)
        result = earmark("check", *flags)
    assert result.returncode == 1
    assert (f"does not allow {need}" if protocol == "auto" else need) in result.stdout


@pytest.mark.parametrize(("setting", "need"), LACKING.items())
def test_a_device_and_a_collector_say_so_too_and_the_events_wait(
    tmp_path, scene, broker, subscriber, setting, need
):
    with Mosquitto(tmp_path, f"allow_anonymous true\n{setting}") as lacking:
        database = f"--db=sqlite:///{tmp_path}/fleet.db"
        with Program("fleet", "collect", database, "--broker", lacking.url) as collector:
            collector.wait_for_log(f"does not allow {need}")
        with Device("--input=-", "--broker", lacking.url) as device:
            device.feed(scene)
            device.wait_for_log(f"does not allow {need}")
            assert device.finish() == 1
    with Device("--input=-", "--broker", broker.url):
        subscriber.wait_for("event", label="alarm", phase="end")
    assert phases(subscriber.events()) == SCRIPT_PHASES
