import time

import numpy as np
import pytest

from earmark.audio.level import LevelMeter
from earmark.demo.sounds import make_scene
from earmark.errors import AudioError, SettingError
from earmark.events import Event
from earmark.sources.microphone import InputDevice, channels_to_open, choose_input
from helpers import (
    HALF_STEP_S,
    assert_refused,
    earmark,
    phases,
    unix_s,
)
from rig import endurance
from rig.device import Device
from rig.microphone import SETTLE_S, VirtualMicrophone
from rig.waiting import wait_for

DEVICES = [
    InputDevice(0, "USB PnP Sound Device: Audio (hw:2,0)", 48_000, 1),
    InputDevice(1, "384kHz AudioMoth USB Microphone: Audio (hw:3,0)", 384_000, 1),
    InputDevice(2, "default", 44_100, 2, is_default=True),
]


@pytest.mark.parametrize(
    ("wanted", "index"), [("", 2), ("audiomoth", 1), ("USB PnP Sound Device: Audio (hw:1,0)", 0)]
)
def test_devices_are_chosen_by_name_whatever_their_card_number(wanted, index):
    assert choose_input(DEVICES, wanted).index == index


@pytest.mark.parametrize(
    ("channels", "claimed", "channel", "count", "opened"),
    [
        (6, None, None, None, 6),
        (18, None, None, None, 2),
        (18, None, 3, None, 18),
        (128, None, 64, None, 64),
        (2, 32, None, None, 2),
        (2, 32, 1, None, 2),
        (2, 32, 3, None, 4),
        (2, 32, 3, 6, 6),
    ],
)
def test_enough_channels_are_opened(channels, claimed, channel, count, opened):
    device = InputDevice(0, "card", 48_000, channels, claimed_channels=claimed)
    assert channels_to_open(device, channel, count) == opened


def test_an_unclear_name_lists_the_candidates():
    with pytest.raises(SettingError, match=r"PnP.*AudioMoth"):
        choose_input(DEVICES, "usb")
    with pytest.raises(AudioError, match=r"PnP.*AudioMoth.*default"):
        choose_input(DEVICES, "zoom")


@pytest.mark.parametrize(("value", "level"), [(0, None), (0.3, None), ([0.6, 0.4], -20)])
def test_the_level_ignores_dc_and_is_absent_for_a_dead_input(value, level):
    meter = LevelMeter(100)
    meter.push(np.resize(np.float32(value), 100))
    assert (meter.level_dbfs, meter.silence_s) == (level, 0 if level else 1)


@pytest.mark.slow
def test_a_horn_at_the_microphone_reaches_a_subscriber(microphone, broker, subscriber):
    """It falls anywhere in a step. A horn's edges are sharp wherever they fall, unlike a wail's."""
    samples = make_scene([Event("horn", 1.5, 2.7)], 5)
    arguments = ("--broker", broker.url, "--device-id", "van-7")
    with Device(*arguments, environment=microphone.environment) as device:
        device.wait_for_log("44100 Hz")
        time.sleep(SETTLE_S)
        earliest_unix_s, latest_unix_s = microphone.play(samples), time.time() - 5
        end = subscriber.wait_for("event", phase="end")
        assert device.stop() == 0
    start, _ = subscriber.events()
    assert (start["id"], start["label"], start["offset"]) == (end["id"], "horn", None)
    onset_unix_s = unix_s(end["onset"])
    assert earliest_unix_s - HALF_STEP_S < onset_unix_s - 1.5 < latest_unix_s + HALF_STEP_S
    assert unix_s(end["offset"]) - onset_unix_s == pytest.approx(1.2, abs=2 * HALF_STEP_S)
    assert {(m.topic, m.qos) for m in subscriber.under("event")} == {("earmark/van-7/event", 1)}
    wait_for(lambda: len(subscriber.under("status")) == 2, "both statuses")
    assert [m.payload for m in subscriber.under("status")] == [b"online", b"offline"]
    assert "ALSA" not in device.log


@pytest.mark.slow
def test_a_late_dead_then_lost_microphone_shows_in_health(broker, subscriber, scene):
    with (
        VirtualMicrophone() as microphone,
        Device("--broker", broker.url, environment=microphone.environment) as device,
    ):
        assert "No microphone" in subscriber.wait_for("health", state="no_input")["problems"][0]
        microphone.plug_in()
        silent = subscriber.wait_for("health", state="silent")
        assert (silent["healthy"], silent["input_level_dbfs"]) == (False, None)
        microphone.play(scene, wait=False)
        subscriber.wait_for("event", phase="start")
        microphone.unplug()
        subscriber.wait_for("event", phase="end")
        assert phases(subscriber.events()) == [("siren", "start"), ("siren", "end")]
        assert device.stop() == 0


@pytest.mark.slow
def test_events_resume_when_the_microphone_is_put_back(tmp_path):
    # It raises unless an event arrives. How soon is the benchmark's business.
    assert endurance.microphone_outage_s(tmp_path, away_s=1) > 0


def test_devices_lists_it_and_a_wrong_name_is_refused(microphone):
    listed = earmark("devices", environment=microphone.environment)
    assert (listed.stdout, listed.stderr) == ("default\t44100 Hz\t2 channels (default)\n", "")
    result = earmark("run", "--input", "mic:zoom", environment=microphone.environment)
    assert_refused(result, 1, "'zoom'", "'default'")


@pytest.mark.slow
@pytest.mark.parametrize("command", ["run", "devices"])
def test_no_microphone_is_one_clear_message(command):
    with VirtualMicrophone() as absent:
        result = earmark(command, environment=absent.environment)
    assert_refused(result, 1, "No microphone", "Plug one in")
    assert "ALSA" not in result.stderr
    assert "ALSA" in earmark("-v", command, environment=absent.environment).stderr
