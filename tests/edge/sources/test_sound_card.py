import os
import signal
import subprocess
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
import soundfile

from earmark.audio.convert import to_mono
from earmark.config.schema import InputConfig
from earmark.errors import EarmarkError, SettingError
from earmark.sources.capture_process import MAX_LOGGED_LINES
from earmark.sources.input import Input
from earmark.sources.microphone import list_inputs
from earmark.support.process_stats import with_children
from rig.device import Device, Program
from rig.microphone import VirtualMicrophone
from rig.sound_card import TONE_STEP_HZ, SoundCard, build_plugin
from rig.waiting import wait_for

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def plugin(tmp_path_factory):
    return build_plugin(tmp_path_factory.mktemp("plugin"))


@pytest.fixture
def card(plugin, tmp_path, monkeypatch):
    """It has 18 channels, and only 48 kHz."""
    card = SoundCard(plugin, tmp_path, 48_000, 18)
    monkeypatch.setenv("ALSA_CONFIG_PATH", card.environment["ALSA_CONFIG_PATH"])
    return card


@pytest.mark.parametrize(
    ("source", "listed", "count", "opened"),
    [("mic:array", 4, None, 18), ("mic:array", 4, 4, 4), ("mic", 3, None, 3)],
)
def test_an_array_gets_all_of_a_cards_channels_or_those_it_asks_for(
    card, source, listed, count, opened
):
    places = tuple((0.02 * x, 0) for x in range(listed))
    settings = InputConfig(source, channel_count=count, microphones_m=places)
    with closing(Input(settings).open()) as microphone:
        frames = next(block.frames for block in microphone.blocks() if len(block.frames))
    assert frames.shape[1] == opened


def channels_heard(source, **settings):
    """The rate, and the channels whose tones are in a fifth of a second."""
    heard = np.zeros(0)
    with closing(Input(InputConfig(source, **settings)).open()) as opened:
        for block in opened.blocks():
            if block.frames.any():
                heard = np.append(heard, to_mono(block.frames, "", settings.get("channel")))
            if len(heard) >= opened.rate_hz // 2:
                break
    last = heard[-opened.rate_hz // 5 :]
    levels = np.abs(np.fft.rfft(last))[:: TONE_STEP_HZ // 5] / len(last)
    return opened.rate_hz, np.flatnonzero(levels > max(0.003, levels.max() / 5)).tolist()


@pytest.mark.parametrize("source", ["mic:array", "mic"])
@pytest.mark.parametrize(
    ("settings", "channels"),
    [
        ({}, [1, 2]),
        ({"channel": 1}, [1]),
        ({"channel": 3}, [3]),
        ({"channel": 18}, [18]),
        ({"channel_count": 4}, [1, 2, 3, 4]),
    ],
)
def test_any_channel_of_a_large_card_is_heard_also_behind_default(card, source, settings, channels):
    assert channels_heard(source, **settings) == (48_000, channels)


def test_a_card_is_listed_with_its_channels_and_has_no_more(card):
    assert [(each.name, each.channels) for each in list_inputs()] == [("array", 18), ("default", 2)]
    with pytest.raises(SettingError, match=r"no channel 19.*1 to 18"):
        channels_heard("mic:array", channel=19)


def test_one_channel_of_an_array_is_heard_through_a_sound_server(tmp_path, monkeypatch):
    layout = "front-left,front-right,rear-left,rear-right,front-center,lfe"
    phases = np.outer(np.arange(60 * 8_000) / 8_000, 2 * np.pi * TONE_STEP_HZ * np.arange(1, 7))
    soundfile.write(tmp_path / "six.wav", 0.2 * np.sin(phases), 8_000)
    with VirtualMicrophone().plug_in(f"channels=6 channel_map={layout}") as microphone:
        for name, value in microphone.environment.items():
            monkeypatch.setenv(name, value)
        command = ["paplay", "-d", "room", f"--channel-map={layout}", tmp_path / "six.wav"]
        with subprocess.Popen(command) as player:
            try:
                assert channels_heard("mic", channel=3, channel_count=6)[1] == [3]
            finally:
                player.kill()


@pytest.mark.parametrize(("rate_hz", "words"), [(16_000, "at 16000 Hz."), (96_000, "above 24000")])
def test_a_fixed_rate_card_is_converted_to_the_rate_asked_for(card, caplog, rate_hz, words):
    assert channels_heard("mic:array", rate_hz=rate_hz, channel=5) == (rate_hz, [5])
    assert words in caplog.text


def has_ended(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2].startswith("Z")
    except OSError:
        return True


@pytest.mark.parametrize(("flags", "most_lines"), [((), 8), (("-v",), 3 * MAX_LOGGED_LINES)])
def test_an_unplug_that_alsa_cannot_recover_from_is_quiet_and_mends(card, flags, most_lines):
    with Program(*flags, "run", "--input", "mic:array") as device:
        device.wait_for_log("Listening to")
        _, recorder = with_children(device.process.pid)
        card.unplug()
        device.wait_for_log("No microphone was found")
        assert has_ended(recorder)
        card.plug_in()
        device.wait_for_log("Listening to", count=2)
        assert device.stop() == 0
    assert device.log.count("\n") <= most_lines
    assert ("PaAlsaStream_HandleXrun" in device.log) == ("left out" in device.log) == bool(flags)


def test_a_crashed_driver_is_started_again_and_none_outlives_the_device(card):
    with Device() as device:
        device.wait_for_log("Listening to")
        os.kill(with_children(device.process.pid)[1], signal.SIGKILL)
        device.wait_for_log("Listening to", count=2)
        assert "crashed" in device.log
        _, recorder = with_children(device.process.pid)
    wait_for(lambda: has_ended(recorder), "the recording process to end")


def test_without_pyaudio_the_extra_is_named(tmp_path, monkeypatch):
    (tmp_path / "pyaudio.py").write_text("raise ImportError(name='pyaudio')")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    with pytest.raises(EarmarkError, match=r"\(pyaudio\).*\[mic\]"):
        list_inputs()


def two_inputs(folder, first, second):
    (folder / "a.toml").write_text(
        f'inputs = [{{name = "one", {first}}}, {{name = "two", {second}}}]\n'
        "[broker]\nhealth_interval_s = 1"
    )
    return "--config", folder / "a.toml"


def test_two_inputs_are_two_channels_of_one_card_under_any_of_its_names(card):
    with closing(Input(InputConfig("mic:array", channel=3)).open()):
        assert list_inputs() == []  # it is busy
        assert channels_heard("mic:ARR", channel=7) == (48_000, [7])
        assert channels_heard("mic:array", channel=18, rate_hz=16_000) == (16_000, [18])
        with pytest.raises(EarmarkError, match="same channel_count"):
            channels_heard("mic:array", channel_count=4)
    assert len(list_inputs()) == 2


def test_both_channels_come_back_when_their_card_does(card, tmp_path):
    channels = (f'source = "mic:array", channel = {number}' for number in (1, 2))
    with Device(*two_inputs(tmp_path, *channels)) as device:
        device.wait_for_log("Listening to", count=2)
        assert len(with_children(device.process.pid)) == 2
        card.unplug()
        device.wait_for_log("No microphone was found", count=2)
        card.plug_in()
        device.wait_for_log("Listening to", count=4)
        assert device.stop() == 0


def test_a_microphone_is_replugged_while_another_stays_open(
    card, plugin, tmp_path, broker, subscriber
):
    usb = SoundCard(plugin, tmp_path, 16_000, 1, "usb")
    config = two_inputs(tmp_path, 'source = "mic:array"', 'source = "mic:usb"')

    def wait_for_states(*states):
        def latest():
            return [
                x["state"] for health in subscriber.decoded("health")[-1:] for x in health["inputs"]
            ]

        wait_for(lambda: latest() == list(states), f"{states}")

    with Device(*config, "--broker", broker.url) as device:
        wait_for_states("listening", "listening")
        usb.unplug()
        wait_for_states("listening", "no_input")
        usb.plug_in()
        wait_for_states("listening", "listening")
        assert device.stop() == 0
    assert (device.log.count("Listening to one"), device.log.count("Listening to two")) == (1, 2)
    assert "one:" not in device.log
