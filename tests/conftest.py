import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import gc
import subprocess
import time

import hypothesis
import numpy as np
import pytest
from playwright.sync_api import sync_playwright

from earmark.audio.convert import read_all
from earmark.demo.sounds import RATE_HZ, make_scene, to_wav
from earmark.events import Event
from earmark.recordings.file import FileSource
from helpers import Running, tune
from rig.browser import launch_chromium
from rig.device import Program
from rig.microphone import VirtualMicrophone
from rig.mosquitto import Mosquitto, Subscriber

hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
hypothesis.settings.load_profile("seeded")


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """What collection imports stays for good, so the garbage collector need never search it."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.enable()


def pytest_runtest_setup(item):
    Program.may_fork = not item.get_closest_marker("release")
    Running.since_unix_s = time.time()


@pytest.fixture(autouse=True)
def _own_environment(tmp_path_factory, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(state := tmp_path_factory.mktemp("state")))
    monkeypatch.setenv("XDG_CACHE_HOME", f"{state}-cache")
    monkeypatch.setenv("EARMARK_MODELS_DIR", f"{state}-models")
    for name in ("NOTIFY_SOCKET", "STATE_DIRECTORY", "EARMARK_MQTT_PASSWORD", "EARMARK_WEB_TOKEN"):
        monkeypatch.delenv(name, raising=False)


@pytest.fixture(scope="session")
def scene():
    return make_scene()


@pytest.fixture(scope="session")
def scene_wav(scene, tmp_path_factory):
    path = tmp_path_factory.mktemp("audio") / "scene.wav"
    path.write_bytes(to_wav(scene))
    return path


@pytest.fixture(scope="session")
def speech(tmp_path_factory):
    path = tmp_path_factory.mktemp("audio") / "speech.wav"
    text = "We walked along the river this morning and talked about the weather and the harvest"
    subprocess.run(["espeak-ng", "-w", path, text], check=True)
    return 0.5 * read_all(FileSource(path), RATE_HZ)


@pytest.fixture(scope="session")
def clip_folder(tmp_path_factory, speech):
    """A folder of clips for each class, four recordings each."""
    folder, rng = tmp_path_factory.mktemp("clips"), np.random.default_rng(0)
    sounds = {
        "speech": speech,
        "music": tune(6),
        "whoop": make_scene([Event("siren", 0, 3)], 3),
        "other": rng.normal(0, 0.1, 8_000) * np.hanning(8_000),
        "none": rng.normal(0, 0.1, 48_000),
    }
    for label, samples in sounds.items():
        (folder / label).mkdir()
        for number in range(4):
            (folder / label / f"{number}.wav").write_bytes(to_wav(samples[number * 500 :]))
    return folder


@pytest.fixture
def broker(tmp_path):
    with Mosquitto(tmp_path) as running:
        yield running


@pytest.fixture
def subscriber(broker):
    with Subscriber(broker.port) as listening:
        yield listening


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        yield launch_chromium(playwright, is_whole=False)


@pytest.fixture
def page(browser):
    """Any script error, blocked load or dialog fails the test."""
    page, faults = browser.new_page(viewport={"width": 1_100, "height": 800}), []
    page.on("pageerror", faults.append)
    page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
    page.on("console", lambda line: "Security Policy" in line.text and faults.append(line.text))
    yield page
    page.close()
    assert faults == []


@pytest.fixture
def microphone():
    with VirtualMicrophone().plug_in() as plugged_in:
        yield plugged_in
