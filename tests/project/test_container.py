"""What the image's entry points do, and that its files agree. test_image.py builds and runs it."""

import json
import os
import re
import subprocess
import threading
import time
import tomllib
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

from earmark.config.loading import load_config
from earmark.device.systemd import HEARTBEAT_VARIABLE, Systemd
from earmark.errors import DeliveryError, SettingError
from earmark.inference.store import load_model
from earmark.support.identity import ID_FILE_VARIABLE, default_device_id
from earmark.version import VERSION
from earmark_container import hub
from earmark_container.addon import Options, prepare_addon
from earmark_container.device import prepare_fleet_device
from earmark_container.places import DASHBOARD_PORT, PAGE_PORT, Places
from earmark_host.commands.enrolment import revoke
from helpers import ROOT, earmark, invoke
from rig.compose import read_services
from rig.mosquitto import Mosquitto, Subscriber

ADDON = ROOT / "firmware_configs/addon"
MANIFEST = yaml.safe_load((ADDON / "config.yaml").read_text())
SERVICES = read_services(ROOT / "compose.yaml", {"EARMARK_HOST": "hub.test"})
TOKEN = "a token of enough length"
PASSWORD = 'it\'s "$(secret)" \\ #'
HOME = load_config("home")


class Supervisor(HTTPServer):
    """It answers for the service `mqtt` as Home Assistant's does."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), SupervisorHandler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.service = {"host": "core-mosquitto", "port": 1883, "ssl": False, "protocol": "3.1.1"}
        self.service |= {"username": "addons", "password": PASSWORD, "addon": "core_mosquitto"}


class SupervisorHandler(BaseHTTPRequestHandler):
    def do_GET(self):
        if (self.path, self.headers["Authorization"]) != ("/services/mqtt", "Bearer own"):
            status, answer = 401, {}
        elif self.server.service:
            status, answer = 200, {"result": "ok", "data": self.server.service}
        else:
            status, answer = 400, {"result": "error", "message": "Service not enabled"}
        self.send_response(status)
        self.end_headers()
        self.wfile.write(json.dumps(answer).encode())

    def log_message(self, *_):
        pass


@pytest.fixture
def places(tmp_path):
    places = Places(tmp_path)
    for folder in (places.data, places.own_settings.parent):
        folder.mkdir()
    return places


@pytest.fixture
def supervisor():
    with Supervisor() as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield server
        server.shutdown()


@pytest.fixture
def start_addon(places, supervisor):
    def start(own=None, **options):
        options = MANIFEST["options"] | {"page_token": TOKEN} | options
        (places.data / "options.json").write_text(json.dumps(options))
        if own is not None:
            places.own_settings.write_bytes(own.encode() if isinstance(own, str) else own)
        given = {"SUPERVISOR_TOKEN": "own", "HASSIO_TOKEN": "own", "TZ": "Asia/Tokyo"}
        environment = prepare_addon(places, given, supervisor.url)
        return load_config(str(places.config)), environment

    return start


def test_a_container_keeps_its_id_in_its_volume(tmp_path, monkeypatch):
    def id_in(volume):
        monkeypatch.setenv(ID_FILE_VARIABLE, str(tmp_path / volume / "id"))
        monkeypatch.setattr("socket.gethostname", lambda: os.urandom(6).hex())
        return default_device_id()

    assert id_in("a") == id_in("a") != id_in("b")
    (tmp_path / "a/id").write_text("kitchen\r\n")
    assert id_in("a") == "kitchen"
    (tmp_path / "a/id").write_text("")
    with pytest.raises(SettingError, match="Cannot read the device's id"):
        id_in("a")


def test_the_health_check_passes_only_while_audio_arrives(tmp_path, monkeypatch):
    written = re.search(r"HEALTHCHECK .*?CMD (\[.*?\])\n", (ROOT / "Dockerfile").read_text(), re.S)
    monkeypatch.setenv(HEARTBEAT_VARIABLE, str(beat := tmp_path / "heard"))

    def status():
        command = json.loads(written[1].replace("\\\n", ""))
        return subprocess.run(command, capture_output=True).returncode

    manager = Systemd()
    assert (manager.present, manager.feed_every_s, status()) == (True, 10, 1)
    manager.feed_watchdog()
    assert status() == 0
    os.utime(beat, (time.time() - 130,) * 2)
    assert status() == 1


def test_the_addon_starts_as_a_home_with_the_supervisors_broker(start_addon, places):
    config, environment = start_addon()
    assert (config.broker.url, config.broker.username) == ("mqtt://core-mosquitto:1883", "addons")
    for name in ("classes", "rules", "input", "alerts", "home_assistant", "device_id"):
        assert getattr(config, name) == getattr(HOME, name)
    assert (config.web.host, config.web.port) == ("0.0.0.0", PAGE_PORT)
    secrets = {"EARMARK_MQTT_PASSWORD": PASSWORD, "EARMARK_WEB_TOKEN": TOKEN}
    assert environment == {"TZ": "Asia/Tokyo", **secrets}
    assert {(places.data / x).stat().st_mode & 0o777 for x in ("earmark.toml", "broker.json")} == {
        0o600
    }


def test_options_lie_over_the_users_file_and_that_over_the_profile(start_addon):
    own = '[Input]\nSource = "mic:USB"\nchannel = 2\n[rules.dog]\nthreshold = 0.8\n'
    own += '[Home-Assistant]\nPause-Switch = true\n[alerts]\ncommand = ["true"]\n'
    config, _ = start_addon(own.replace("\n", "\r\n").encode("utf-16"))
    assert (config.input.source, config.home_assistant.pause_switch) == ("mic:USB", True)
    assert [each.command for each in config.all_alerts] == [("true",)]
    options = {"input": " mic:Yeti ", "classes": ["dog", "smoke_alarm"], "calibration_db": 120.5}
    config, _ = start_addon(**options, notice_url="ntfy://topic", device_id="hall")
    heard = config.input
    assert (heard.source, heard.channel, heard.calibration_db) == ("mic:Yeti", 2, 120.5)
    assert (config.rules["dog"].threshold, config.rules["dog"].min_gap_s) == (0.8, 3)
    assert (config.device_id, config.home_assistant.enabled) == ("hall", True)
    notice, command = config.alerts
    assert (notice.url, notice.urgency) == ("ntfy://topic", "urgent")
    assert (notice.classes, command.command) == (("smoke_alarm",), ("true",))


def test_a_notice_of_only_harmless_sounds_is_not_urgent(start_addon):
    (notice,) = start_addon(classes=["doorbell"], notice_url="ntfy://topic")[0].alerts
    assert (notice.classes, notice.urgency) == ((), None)


def test_own_models_and_inputs_displace_the_profiles(start_addon):
    own = 'models = ["field"]\n[[inputs]]\nname = "a"\n[[inputs]]\nname = "b"\nsource = "mic:B"\n'
    config, _ = start_addon(own)
    assert (config.classes, config.rules, len(config.inputs)) == ((), {}, 2)
    with pytest.raises(SettingError, match=r"has \[\[inputs\]\]"):
        start_addon(input="mic")


def test_a_mistake_names_the_users_file(start_addon, places):
    with pytest.raises(SettingError, match=f"{places.own_settings} has the unknown setting"):
        start_addon("[clips]\nenabld = true\n")


def test_an_options_text_stays_text(start_addon, places):
    @settings(max_examples=25, deadline=None, derandomize=True)
    @given(st.lists(st.sampled_from([*"\"'\\\n\r\t#$=é\x1b\x7f\u2028", "[alerts]", "'''"])))
    def check(pieces):
        text = f"rtsp://a:{''.join(pieces)}@camera/x"
        config, _ = start_addon(input=text, broker_username=text)
        assert (config.input.source, config.broker.username) == (text, text)
        assert config.alerts == HOME.alerts

    check()


def test_a_broker_that_starts_late_is_remembered(start_addon, supervisor):
    service, supervisor.service = supervisor.service, None
    with pytest.raises(SettingError, match="Install and start the add-on Mosquitto"):
        start_addon()
    supervisor.service = service | {"ssl": True}
    first = start_addon()
    supervisor.service = None
    assert start_addon() == first
    assert first[0].broker.url == "mqtts://core-mosquitto:1883"


@pytest.mark.parametrize(
    "choice", [{"broker_url": "mqtt://mine"}, {"own": '[broker]\nurl = "mqtt://mine"'}]
)
def test_another_broker_never_gets_the_supervisors_login(start_addon, choice):
    start_addon()
    config, environment = start_addon(**choice)
    assert (config.broker.url, config.broker.username) == ("mqtt://mine", None)
    assert not environment["EARMARK_MQTT_PASSWORD"]


@pytest.mark.slow
def test_the_addon_announces_itself_at_a_real_broker(start_addon, supervisor, scene_wav, tmp_path):
    logins = tmp_path / "logins"
    subprocess.run(["mosquitto_passwd", "-c", "-b", logins, "addons", PASSWORD], check=True)
    with (
        Mosquitto(tmp_path, f"password_file {logins}") as broker,
        Subscriber(broker.port, login=("addons", PASSWORD)) as subscriber,
    ):
        supervisor.service |= {"host": "127.0.0.1", "port": broker.port}
        _, environment = start_addon(input=str(scene_wav), device_id="hall")
        run = ("run", "--config", Places(tmp_path).config, "--web", "127.0.0.1:0")
        result = earmark(*run, environment=environment)
        assert result.returncode == 0, result.stderr
        subscriber.wait_for("event", device="hall", label="siren", phase="end")
        assert any("/hall/" in each.topic for each in subscriber.under("config"))


def test_the_addons_files_agree_with_the_code():
    schema = MANIFEST["schema"]
    assert MANIFEST["version"] == VERSION
    assert set(schema) == set(Options.__struct_fields__)
    assert {x for x in schema if not str(schema[x]).endswith("?")} == set(MANIFEST["options"])
    assert set(schema["classes"][0][5:-1].split("|")) == set(load_model("general").card.labels)
    words = yaml.safe_load((ADDON / "translations/en.yaml").read_text())
    assert set(words["configuration"]) == set(schema)
    assert set(words["network"]) == set(MANIFEST["ports"]) == {f"{PAGE_PORT}/tcp"}
    assert [x for x in schema if f"`{x}`" not in (ADDON / "DOCS.md").read_text()] == []


@pytest.mark.slow
def test_the_addons_folder_holds_all_that_its_build_needs(tmp_path):
    def make(folder):
        command = [ROOT / "firmware_configs/make-addon.sh", folder]
        return subprocess.run(command, capture_output=True, text=True)

    folder = tmp_path / "my apps"
    assert make(folder).returncode == 0
    (folder / "edge/earmark/removed.py").touch()
    assert make(folder).returncode == 0
    assert not (folder / "edge/earmark/removed.py").exists()
    build = tomllib.loads((folder / "pyproject.toml").read_text())["tool"]["hatch"]["build"]
    for package in (*build["targets"]["wheel"]["packages"], "tools/earmark_container"):
        assert (folder / package / "__init__.py").exists()
    assert re.findall(r"(?m)^FROM .* AS (\w+)", (folder / "Dockerfile").read_text())[-1] == "addon"
    # The Supervisor takes any file of these names, at any depth, for its own.
    found = [x for name in ("config", "build") for x in folder.rglob(f"{name}.[jy]*")]
    assert found == [folder / "config.yaml"]
    assert "is not empty" in make(tmp_path).stderr


def test_each_service_mounts_only_its_own_secrets():
    users = {}
    for name, service in SERVICES.items():
        assert service["cap_drop"] == ["ALL"]
        for volume in service["volumes"]:
            users.setdefault(str(volume).partition(":")[0], set()).add(name)
    assert users["fleet"] == {"setup", "fleet"}
    for name in ("broker", "collector", "dashboard", "earmark"):
        assert users[f"{name}-login"] == {"setup", name}
    published = {port for service in SERVICES.values() for port in service.get("ports", ())}
    assert published == {f"{x}:{x}" for x in (8883, DASHBOARD_PORT, PAGE_PORT)}


def test_setup_makes_its_secrets_once_and_hands_each_to_one_service(places):
    def logins():
        files = (x for x in places.logins.glob("*/*"))
        return {str(x.relative_to(places.logins)): x.read_bytes() for x in files}

    with pytest.raises(SettingError, match="no tokens yet"):
        hub.links(places, "Hub.test")
    with pytest.raises(SettingError, match="EARMARK_HOST is wrong"):
        hub.set_up(places, "http://hub.test", "home")
    hub.set_up(places, "Hub.test", "home")
    first = logins()
    hub.set_up(places, "Hub.test", "home")
    assert logins() == first
    keys = [name.partition("/")[0] for name, content in first.items() if b"PRIVATE KEY" in content]
    assert sorted(keys) == ["broker", "collector", "earmark"]
    assert b"allow_anonymous false" in first["broker/earmark.conf"]
    assert (ROOT / "firmware_configs/mosquitto/earmark.acl").read_bytes() in first[
        "broker/earmark.acl"
    ]
    tokens = re.findall(r"token=(\w{32})", hub.links(places, "Hub.test"))
    assert len(set(tokens)) == 2
    assert (places.data / "home-assistant/homeassistant.pem").exists()
    with pytest.raises(SettingError, match=r"Set EARMARK_HOST=hub\.test again"):
        hub.set_up(places, "other.test", "home")

    environment = prepare_fleet_device(places, {"EARMARK_SOURCE": "mic:USB"})
    config = load_config(str(places.config))
    assert (config.device_id, config.broker.url) == ("home", "mqtts://broker")
    assert (config.input.source, environment["EARMARK_WEB_TOKEN"]) == ("mic:USB", tokens[0])
    assert config.remote.public_key

    invoke(revoke, "--fleet", places.fleet, "home", "homeassistant")
    hub.set_up(places, "hub.test", "home")
    assert b"user home\ntopic deny #" in logins()["broker/earmark.acl"]


def test_the_dashboards_check_fails_on_a_refusal(supervisor):
    with pytest.raises(DeliveryError, match="401"):
        hub.check_dashboard(supervisor.server_port, TOKEN)
