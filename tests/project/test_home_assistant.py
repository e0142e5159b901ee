"""Home Assistant's own MQTT integration, under the shipped broker files. `make test-release`."""

import json
import os
import shutil
import subprocess
import threading
import time
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import numpy as np
import pytest
import yaml

from classifiers import write_yamnet
from earmark.demo.sounds import RATE_HZ, make_scene, to_wav
from earmark.events import Event
from helpers import ROOT
from installing import newest_python, pip, run, version_of
from rig import secure
from rig.device import Device
from rig.mosquitto import Proxy
from rig.waiting import wait_for

pytestmark = pytest.mark.release

SIREN, PROBLEM = "binary_sensor.van_1_siren", "binary_sensor.van_1_problem"
SOUND, PAUSE = "event.van_1_sound", "switch.van_1_pause_listening"
AWAY = "unavailable"
BLUEPRINT = ROOT / "firmware_configs/home-assistant/flash-and-notify.yaml"


@pytest.fixture(scope="module")
def python(tmp_path_factory):
    """Has the newest Home Assistant that the machine's newest Python can run.

    HOME_ASSISTANT_PYTHON can name one that has it already.
    """
    if given := os.environ.get("HOME_ASSISTANT_PYTHON"):
        return given
    folder, newest = tmp_path_factory.mktemp("home-assistant"), newest_python()
    assert version_of(newest) >= (3, 13), "Home Assistant needs Python 3.13 or later on the PATH"
    run(newest, "-m", "venv", "--without-pip", folder)
    python = folder / "bin/python"
    pip("install", "--no-compile", "homeassistant>=2025.3", python=python)
    (manifest,) = folder.glob("lib/*/site-packages/homeassistant/components/mqtt/manifest.json")
    pip("install", *json.loads(manifest.read_text())["requirements"], python=python)
    print("Home Assistant", run(python, "-m", "homeassistant", "--version").stdout)
    return python


class Home:
    """A broker, Home Assistant and the device van-1, any of which can be restarted."""

    def __init__(self, python, folder, stack):
        self._python, self._folder, self._stack = python, folder, stack
        self.broker = stack.enter_context(secure.shipped_broker(folder))
        self.sound = make_scene([], 1)  # what the device hears, over and over
        self.once = []  # what it hears first
        self.log = folder / "home-assistant.log"
        self._changes = folder / "changes.jsonl"
        self.start_home_assistant()

    def start_home_assistant(self, until="core"):
        script = Path(__file__).with_name("home_assistant_core.py")
        login = (self.broker.port, self._folder / "ca.crt", secure.password_of("homeassistant"))
        command = [self._python, "-I", script, self._folder / "config", *map(str, login)]
        with self._changes.open("w") as changes, self.log.open("a") as log:
            core = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=changes, stderr=log)
        self._core = self._stack.enter_context(core)
        self._stack.callback(core.kill)
        wait_for(lambda: self.history(until) or core.poll() is not None, "Home Assistant", 300)
        assert core.poll() is None, self.log.read_text()

    def stop_home_assistant(self):
        self._core.stdin.close()
        assert self._core.wait(60) == 0, self.log.read_text()

    def act(self, action, data):
        self._core.stdin.write(json.dumps([action, data]).encode() + b"\n")
        self._core.stdin.flush()

    def automate(self, *choices, others=()):
        """Restarts it with an automation from the blueprint for each choice of inputs."""
        self.stop_home_assistant()
        (blueprints := self._folder / "config/blueprints/automation").mkdir(parents=True)
        shutil.copy(BLUEPRINT, blueprints)
        usual = {"listeners": [SOUND], "phones": ["PHONE"]}
        automations = [
            {"use_blueprint": {"path": BLUEPRINT.name, "input": usual | each}} for each in choices
        ]
        (self._folder / "config/automations.json").write_text(json.dumps([*automations, *others]))
        self.start_home_assistant()

    def notices(self):
        return [notice["title"] for notice in self.history("phone notice")]

    @contextmanager
    def device(self, *flags, more="", health_interval_s=30, url=None):
        """It is killed at the end."""
        settings = f"health_interval_s = {health_interval_s}\n[home_assistant]\nenabled = true\n"
        config = secure.login_config(self._folder, url or self.broker.url, "van-1", settings + more)
        with Device("--config", config, *flags) as device:
            threading.Thread(target=self._play, args=[device], daemon=True).start()
            yield device

    def _play(self, device):
        with suppress(OSError, ValueError):
            while device.process.poll() is None:
                device.feed(self.once.pop(0) if self.once else self.sound, paced=True)

    def changes(self):
        return [json.loads(line) for line in self._changes.read_text().split("\n")[:-1]]

    def history(self, entity):
        return [state for name, state in self.changes() if name == entity]

    def entities(self):
        states = dict(self.changes())
        return {name for name, state in states.items() if state is not None} - {"core"}

    def wait_until(self, entity, state):
        """Returns the number of states that it has had."""
        wait_for(lambda: self.history(entity)[-1:] == [state], f"{entity} to be {state}", 90)
        return len(self.history(entity))


@pytest.fixture
def home(python, tmp_path):
    with ExitStack() as stack:
        yield (running := Home(python, tmp_path, stack))
    assert "template" not in running.log.read_text().lower()
    assert "ERROR" not in running.log.read_text()


def test_a_crash_during_an_alarm_and_a_clean_stop_fire_nothing(home):
    quiet = home.sound
    with home.device("--input=-", "--classes=siren"):
        first = home.wait_until(SIREN, "off")
        home.sound = make_scene([Event("siren", 0, 60)], 60)
        home.wait_until(SIREN, "on")
    home.wait_until(SIREN, AWAY)
    home.sound = quiet
    with home.device("--input=-", "--classes=siren") as device:
        home.wait_until(SIREN, "off")
        assert device.stop() == 0
    home.wait_until(SIREN, AWAY)
    with home.device("--input=-", "--classes=siren"):
        home.wait_until(SIREN, "off")
        assert home.history(SIREN)[first:] == ["on", AWAY, "off", AWAY, "off"]
        home.wait_until(PROBLEM, "off")
        assert "on" not in home.history(PROBLEM)
        home.sound = 0 * quiet
        home.wait_until(PROBLEM, "on")


def test_sensors_outlive_restarts_and_expire_when_no_last_will_comes(home, tmp_path):
    with home.device("--input=-", "--classes=siren", health_interval_s=2) as device:
        home.wait_until(SIREN, "off")
        home.stop_home_assistant()
        home.start_home_assistant()
        seen = home.wait_until(SIREN, "off")
        time.sleep(10)  # longer than a sensor lasts without news
        assert len(home.history(SIREN)) == seen
        with device.paused():
            home.wait_until(SIREN, AWAY)
            assert "exceeded timeout" not in next(tmp_path.glob("mosquitto-*.log")).read_text()
        home.wait_until(SIREN, "off")
    assert "on" not in home.history(SIREN)


def test_the_last_sound_outlives_a_restart(home, tmp_path):
    flags, last = ("--input=-", "--model", write_yamnet(tmp_path)), "sensor.van_1_last_sound"
    home.sound = np.full(RATE_HZ, -0.3, np.float32)
    with home.device(*flags) as device:
        seen = home.wait_until(last, "Inside, small room")
        device.stop()
    home.wait_until(last, AWAY)
    home.sound = np.zeros(RATE_HZ, np.float32)
    with home.device(*flags):
        # The problem comes well after the first states.
        wait_for(lambda: home.history(PROBLEM)[-3:] == [AWAY, "off", "on"], "the silence", 90)
        assert home.history(last)[seen:] == [AWAY, "Inside, small room"]


def test_a_renamed_input_takes_its_sensors_along_and_a_deleted_device_stays_away(home, tmp_path):
    (tmp_path / "quiet.wav").write_bytes(to_wav(home.sound))

    def run_with(name):
        tables = {"pond": "-", name: "quiet.wav"}.items()
        more = "".join(f"[[inputs]]\nname = '{x}'\nsource = '{y}'\n" for x, y in tables)
        kinds = ("binary_sensor.van_1_{}problem", "sensor.van_1_{}input_level")
        expected = {kind.format(x) for kind in kinds for x in ("", "pond_", f"{name}_")}
        expected |= {f"binary_sensor.van_1_{x}_dog" for x in ("pond", name)}
        expected |= {f"event.van_1_{x}_sound" for x in ("pond", name)}
        with home.device("--classes=dog", more=more, health_interval_s=2):
            wait_for(lambda: home.entities() == expected, f"the sensors of {name}", 90)
            home.wait_until(f"binary_sensor.van_1_{name}_problem", "off")
            levels = "sensor.van_1_pond_input_level"
            wait_for(lambda: home.history(levels)[-1].startswith("-"), "a level")

    run_with("hedge")
    run_with("orchard")
    home.act("delete", "van-1")
    wait_for(lambda: not home.entities(), "the deletion")
    home.stop_home_assistant()
    with secure.log_in(tmp_path, home.broker.url, "homeassistant", "homeassistant/#") as late:
        late.publish("homeassistant/status", b"last")
        wait_for(lambda: any(x.payload == b"last" for x in late.inbox), "the retained messages")
        assert [x.topic for x in late.inbox if x.payload and x.topic.endswith("config")] == []


class Outage(Proxy):
    is_down = False

    def _join(self, near, far):
        super()._join(near, far)
        if self.is_down:
            self.cut()


def short(label):
    return make_scene([Event(label, 0.5, 2.5)], 5)


def manuals_automation():
    """It turns the light bed on at each horn."""
    text = (ROOT / "docs/home-assistant.md").read_text().split("```yaml")[1].partition("```")[0]
    text = text.replace("event.hall_sound", SOUND).replace("light.porch", "light.bed")
    return yaml.safe_load(text.replace("doorbell", "horn"))


def test_the_blueprint_tells_of_every_sound_and_leaves_the_lights_as_they_were(home):
    lights = {"lights": ["light.bed", "light.hall"], "flashes": 6}
    home.automate(
        lights | {"sounds": ["horn"]},
        lights | {"sounds": ["Horn", "dog"], "lights": ["light.hall"], "is_critical": False},
    )
    with home.device("--input=-", "--classes=horn,siren"):
        home.wait_until(SOUND, "unknown")
        home.once += [short("horn"), short("horn"), make_scene([Event("siren", 0, 6)], 7)]
        wait_for(lambda: len(home.notices()) == 4, "two notices of each horn", 90)

        def are_done():
            scenes = [x for x in dict(home.changes()).items() if x[0].startswith("scene.")]
            return len(scenes) == 8 and not any(state for _, state in scenes)

        wait_for(are_done, "the lights", 120)
    assert home.notices() == ["Horn"] * 4
    assert len(set(home.history(SOUND)) - {"unknown", AWAY}) == 3
    assert home.history("lamp bed").count([True, 255]) == 12
    assert [home.history(f"lamp {x}")[-1] for x in ("bed", "hall")] == [[False, 20], [True, 90]]
    plain, _, critical, _ = sorted(home.history("phone notice"), key=lambda x: len(x["data"]))
    assert plain["data"] == {"ttl": 0, "priority": "high"}
    assert critical["message"].endswith(": van-1")
    assert critical["data"]["channel"] == "alarm_stream"
    assert critical["data"]["push"]["sound"]["critical"] == 1


def test_a_phone_that_takes_no_notices_costs_the_others_none(home):
    home.automate({"sounds": ["horn"], "phones": ["WATCH", "PHONE"]})
    with home.device("--input=-", "--classes=horn"):
        home.wait_until(SOUND, "unknown")
        home.once.append(short("horn"))
        wait_for(home.notices, "the notice", 90)
    home.stop_home_assistant()
    assert home.notices() == ["Horn"]
    assert "mobile_app_watch" in home.log.read_text()
    home.log.write_text("")  # that error is expected


def test_outages_and_restarts_fire_only_what_still_sounds_and_only_once(home, tmp_path):
    home.automate({"sounds": ["horn", "siren"]}, others=[manuals_automation()])
    quiet, siren = home.sound, make_scene([Event("siren", 0, 4)], 4)
    flags = ("--input=-", "--classes=horn,siren")
    with Outage(home.broker.port) as link:

        def cut(while_hearing=()):
            link.is_down = True
            link.cut()
            home.wait_until(SOUND, AWAY)
            home.once += while_hearing
            wait_for(lambda: not home.once, "the sounds")

        with home.device(*flags, url=link.url.replace("mqtt:", "mqtts:")):
            home.wait_until(SOUND, "unknown")
            cut([short("horn"), siren, siren])
            home.sound, link.is_down = siren, False
            wait_for(home.notices, "the siren", 90)
            cut()
            link.is_down = False
            home.wait_until(SIREN, "on")
            time.sleep(11)  # for two repeats
            assert home.notices() == ["Siren"]
            home.stop_home_assistant()
            home.start_home_assistant()
            home.wait_until(SIREN, "on")
            time.sleep(11)
            assert home.notices() == []

            home.sound = quiet
            home.wait_until(SIREN, "off")
            home.stop_home_assistant()
            home.sound = siren
            (tmp_path / "config/slow-start").touch()
            home.start_home_assistant(until=SOUND)
            wait_for(lambda: len(set(home.history(SOUND)) - {AWAY}) == 2, "a new siren", 90)
            (tmp_path / "config/slow-start").unlink()
            wait_for(home.notices, "the siren that came during the start", 90)
    home.wait_until(SOUND, AWAY)
    home.sound = quiet
    with home.device(*flags):
        home.wait_until(SIREN, "off")
        home.once.append(short("horn"))
        wait_for(lambda: "Horn" in home.notices(), "the horn", 90)
    home.wait_until(SOUND, AWAY)
    with home.device(*flags):
        home.wait_until(SIREN, "off")
        home.once.append(short("horn"))
        wait_for(lambda: home.notices().count("Horn") == 2, "the second horn", 90)
        home.wait_until("binary_sensor.van_1_horn", "off")
    assert home.notices() == ["Siren", "Horn", "Horn"]
    assert len(home.history("lamp bed")) == 2


def test_the_switch_pauses_until_it_is_turned_off(home):
    home.sound = make_scene([Event("siren", 0, 4)], 4)
    flags, more = ("--input=-", "--classes=siren"), "pause_switch = true\n"
    with home.device(*flags, more=more):
        home.wait_until(SIREN, "on")
        home.wait_until(PAUSE, "off")
        home.act("switch.turn_on", {"entity_id": PAUSE})
        home.wait_until(PAUSE, "on")
        seen = home.wait_until(SIREN, "off")
        home.wait_until("sensor.van_1_input_level", "unknown")
    home.wait_until(PAUSE, AWAY)
    with home.device(*flags, more=more):
        home.wait_until(PAUSE, "on")
        time.sleep(5)
        assert home.history(SIREN)[seen:] == [AWAY, "off"]
        home.act("switch.turn_off", {"entity_id": PAUSE})
        home.wait_until(PAUSE, "off")
        home.wait_until(SIREN, "on")
    with home.device(*flags):
        home.wait_until(PAUSE, None)
