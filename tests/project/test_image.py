"""Builds the image and the add-on with buildah, and runs them in a network of their own."""

import json
import os
import re
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest

from helpers import ROOT
from installing import run
from rig.compose import Compose
from rig.image import Box, Images, can_build
from rig.microphone import VirtualMicrophone
from rig.waiting import wait_for

IMAGE = "earmark:local"
SUITE = re.search(r"debian:(\w+)-slim", (ROOT / "Dockerfile").read_text())[1]
GET = """import sys, urllib.request as r
request = r.Request(sys.argv[1], headers={"Authorization": f"Bearer {sys.argv[2]}"})
try: print(r.build_opener(r.ProxyHandler({})).open(request).read().decode())
except OSError as error: print(error)"""

pytestmark = [
    pytest.mark.release,
    pytest.mark.skipif(not can_build(), reason="It needs root, buildah, bubblewrap and mmdebstrap"),
]


@pytest.fixture(scope="module")
def images(tmp_path_factory, checkout):
    hosts = ["broker", "hub.test", "supervisor", "core-mosquitto"]
    with Images(tmp_path_factory.mktemp("images"), hosts) as store:
        store.make_base(SUITE)
        store.build(checkout, IMAGE)
        yield store


@pytest.fixture(autouse=True)
def _end_containers(images):
    yield
    for box in images.started:
        box.kill()


@pytest.fixture
def room():
    with VirtualMicrophone().plug_in() as microphone:
        socket = Path(microphone.environment["PULSE_SERVER"].removeprefix("unix:"))
        socket.parent.chmod(0o755)
        microphone.socket = socket
        yield microphone


def get(images, port, path, token):
    time.sleep(0.2)  # each look starts a process
    return images.in_network(sys.executable, "-c", GET, f"http://127.0.0.1:{port}{path}", token)


def finished(box):
    assert box.wait() == 0, box.log
    return box.log


def test_the_compose_file_brings_an_event_to_the_dashboard(images, tmp_path, scene_wav):
    compose = Compose(images, ROOT / "compose.yaml", tmp_path, EARMARK_HOST="hub.test")
    finished(compose.start("setup"))
    page_token, token = re.findall(r"token=(\w+)", finished(compose.start("setup", "links")))
    broker, collector = compose.start("broker"), compose.start("collector")
    collector.wait_for_log("Subscribed")
    wait_for(lambda: compose.is_healthy("collector", collector), "the collector's health", 120)
    dashboard = compose.start("dashboard")
    wait_for(lambda: compose.is_healthy("dashboard", dashboard), "the dashboard's health", 120)

    device = compose.start("earmark")  # it has no microphone
    device.wait_for_log("Connected")
    wait_for(lambda: "no_input" in get(images, 8751, "/api/health", page_token), "the page", 120)
    assert not compose.is_healthy("earmark", device)
    change = ("configure", "--device", "home", "--threshold", "dog=0.8", "--wait", "120")
    assert "applied" in finished(compose.start("fleet", *change))
    for port, wrong in ((8750, page_token), (8751, token)):
        assert "401" in get(images, port, "/api/events", wrong)
    assert device.stop() == 0

    shutil.copy(scene_wav, tmp_path / "earmark/scene.wav")
    finished(compose.start("earmark", EARMARK_SOURCE="/data/scene.wav"))
    wait_for(lambda: "siren" in get(images, 8750, "/api/events", token), "the event", 120)

    authority = tmp_path / "fleet/fleet/ca.crt"
    anonymous = run(
        *(*images.entering, "openssl", "s_client", "-connect", "127.0.0.1:8883", "-tls1_2"),
        *("-CAfile", authority),
        stdin=subprocess.DEVNULL,
        check=False,
    )
    assert "handshake failure" in anonymous.stderr
    assert broker.stop() == 0
    assert (tmp_path / "broker/mosquitto.db").exists()
    wait_for(lambda: not compose.is_healthy("collector", collector), "the check to fail", 120)
    assert (collector.stop(), dashboard.stop()) == (0, 0)


def test_the_image_hears_pulseaudio_and_keeps_its_state(images, tmp_path, room, scene):
    config, data = images.config(IMAGE), tmp_path / "data"
    data.mkdir()
    os.chown(data, int(config["User"]), -1)
    volumes = [f"{data}:/data", f"{room.socket}:/run/pulse"]
    variables = {"PULSE_SERVER": "unix:/run/pulse", "TZ": "Asia/Kolkata"}

    def start(*arguments):
        return Box(images, IMAGE, [*config["Entrypoint"], *arguments], volumes, variables)

    def hear():
        device = start(*config["Cmd"], "--input", "mic:pulse", "--web", "8751")
        check = config["Healthcheck"]["Test"][1:]
        wait_for(lambda: device.execute(*check).returncode == 0, "its health", 120)
        return device, json.loads(get(images, 8751, "/api/health", ""))["device"]

    device, name = hear()
    assert device.execute("date", "+%z").stdout == "+0530\n"
    room.play(scene)
    device.wait_for_log('"siren"')
    saving = device.execute("earmark", "backup", "-o", "backup.zip")
    assert saving.returncode == 0, saving.stderr
    assert device.stop() == 0
    finished(start("restore", "backup.zip", "--state-dir", "other"))
    device, again = hear()
    assert (again, "siren" in get(images, 8751, "/api/events", "")) == (name, True)
    assert "fleet" in device.execute("earmark", "--help").stdout
    assert device.execute("python", "-c", "import apprise, av, m3u8").returncode == 0


def test_the_addon_builds_from_its_own_folder_and_hears(images, tmp_path, checkout, room, scene):
    run(checkout / "firmware_configs/make-addon.sh", tmp_path / "addon")
    images.build(tmp_path / "addon", "addon")
    login = {"username": "addons", "password": "a password"}
    files = {
        "data/options.json": json.dumps({"page_token": "t" * 16, "pause_switch": True}),
        "api/services/mqtt": json.dumps({"data": {"host": "core-mosquitto", "port": 1883} | login}),
        "api/mosquitto.conf": "listener 1883 127.0.0.1\npassword_file /tmp/logins\n",
        "client.conf": "default-server = unix://run/audio/pulse.sock\nautospawn = no\n",
        "asound.conf": "pcm.!default { type pulse }\n",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    (tmp_path / "data/options.json").chmod(0o600)
    api = [f"{tmp_path}/api:/api"]
    serving = ("python", "-um", "http.server", "-b", "127.0.0.1", "-d", "/api", 80)
    Box(images, IMAGE, serving, api, user="0").wait_for_log("Serving")
    script = 'mosquitto_passwd -c -b /tmp/logins "$@" && exec mosquitto -v -c /api/mosquitto.conf'
    broker = Box(images, IMAGE, ["sh", "-c", script, "sh", *login.values()], api)

    mounts = {
        tmp_path / "data": "/data",
        tmp_path / "client.conf": "/etc/pulse/client.conf:ro",
        tmp_path / "asound.conf": "/etc/asound.conf:ro",
        room.socket: "/run/audio/pulse.sock:ro",
    }
    config, volumes = images.config("addon"), [f"{x}:{to}" for x, to in mounts.items()]
    command = config["Entrypoint"] + config["Cmd"]
    addon = Box(images, "addon", command, volumes, {"SUPERVISOR_TOKEN": "own"})
    check = config["Healthcheck"]["Test"][1:]
    wait_for(lambda: addon.execute(*check).returncode == 0, "its health", 120)
    status = Path(f"/proc/{addon.pid}/status").read_text()
    assert ("Uid:\t8751\t8751" in status, "CapEff:\t0000000000000000" in status) == (True, True)
    room.play(scene)
    broker.wait_for_log("homeassistant/binary_sensor/earmark-")
    broker.wait_for_log("/event'")
    assert "401" in get(images, 8751, "/api/events", "")
    wait_for(lambda: "siren" in get(images, 8751, "/api/events", "t" * 16), "the event")
    assert addon.stop() == 0


def test_arm64_has_a_wheel_of_every_package(images, tmp_path):
    listing = "import sys, importlib.metadata as m; print('%d.%d' % sys.version_info[:2])\n"
    listing += "for each in m.distributions(): print(f'{each.name}=={each.version}')"
    python, *installed = finished(Box(images, IMAGE, ["python", "-c", listing])).lower().split()
    wanted = [x for x in installed if not x.startswith(("earmark==", "pyaudio=="))]
    assert len(wanted) > 20
    platforms = [f"manylinux_2_{n}_aarch64" for n in range(17, 42)] + ["manylinux2014_aarch64"]
    run(
        *(sys.executable, "-m", "pip", "download", "--no-deps", "--only-binary=:all:", *wanted),
        *("--python-version", python, "--dest", tmp_path),
        *(f"--platform={each}" for each in platforms),
    )
