import subprocess
from contextlib import closing
from datetime import datetime

import numpy as np
import pytest

from earmark.config.schema import InputConfig
from earmark.demo.sounds import to_wav
from earmark.errors import AudioError, SettingError
from earmark.sources.input import Input
from helpers import (
    SCRIPT_PHASES,
    assert_refused,
    assert_scene_events,
    earmark,
    message_events,
    phases,
)
from rig.device import Device
from rig.secure import make_certificate
from rig.streams import Video, camera, pcm_track, read_request, serving, website, write_hls
from rig.waiting import wait_for

pytestmark = pytest.mark.slow

TONE = (0.5 * np.sin(np.arange(32_000) / 4)).astype(np.float32)


def test_an_rtsp_camera_is_heard_and_its_password_is_not_shown(scene, broker, subscriber):
    with (
        serving(camera(scene)) as address,
        Device(
            "--input",
            f"rtsp://me:hunter2@{address}/user=me&password=hunter2?a@hunter2",
            "--broker",
            broker.url,
        ) as device,
    ):
        subscriber.wait_for("event", label="alarm", phase="end")
        health = subscriber.wait_for("health", state="no_input")
        assert device.stop() == 0
    assert phases(subscriber.events())[:6] == SCRIPT_PHASES
    assert health["input"] == f"rtsp://{address}"
    assert "hunter2" not in device.log + str(subscriber.messages)


def test_a_stream_that_stalls_ends_its_event_and_is_opened_again(scene):
    def radio(reader, writer):
        read_request(reader)
        writer.write(b"HTTP/1.0 200 OK\r\nContent-Type: audio/wav\r\n\r\n")
        writer.write(to_wav(np.zeros(0))[:40] + b"\xff" * 4 + to_wav(scene[: 6 * 16_000])[44:])
        writer.flush()
        reader.read()

    with serving(radio) as address, Device("--input", f"http://{address}/live") as device:
        wait_for(lambda: len(device.printed) >= 4, "two events")
        assert device.stop() == 0
    assert phases(device.printed)[:4] == [("siren", "start"), ("siren", "end")] * 2


def test_the_time_for_which_a_camera_was_away_is_counted(broker, subscriber):
    hiss = np.random.default_rng(0).normal(0, 0.01, 16_000)
    handlers = [camera(hiss, speed=1)]

    def porch(reader, writer):
        (handlers.pop() if handlers else camera(hiss, repeats=True, speed=1))(reader, writer)

    with (
        serving(porch) as address,
        Device("--input", f"rtsp://{address}/a", "--broker", broker.url),
    ):
        subscriber.wait_for("health", state="no_input")
        health = subscriber.wait_for("health", state="listening", healthy=False)
    assert (health["overruns"], health["lost_audio_s"] > 0.1) == (1, True)
    assert "Audio was dropped" in health["problems"][0]


def test_an_outage_counts_while_it_lasts_and_across_restarts(broker, subscriber, tmp_path):
    hiss = np.random.default_rng(0).normal(0, 0.01, 16_000)
    handlers = [camera(hiss, speed=1)]
    (config := tmp_path / "a.toml").write_text("broker.health_interval_s = 1")

    def porch(reader, writer):
        if handlers:
            handlers.pop()(reader, writer)

    def run(end, **wanted):
        before = len(subscriber.under("health"))
        start = ("--input", f"rtsp://{address}/a", "--broker", broker.url, "--config", config)
        with Device(*start, "--state-dir", tmp_path / "state") as device:
            device.wait_for_log("Listening" if wanted["state"] == "listening" else "Waiting for it")
            health = subscriber.wait_for("health", after=before, **wanted)
            if end == "kill":  # as the watchdog does
                saved = tmp_path / "state/losses.json"
                wait_for(lambda: b'"audio":{"' in saved.read_bytes(), "the count to be saved")
            getattr(device, end)()
        assert health["overruns"] == 1
        assert "Audio was dropped" in str(health["problems"])
        return health["lost_audio_s"], datetime.fromisoformat(health["time"]).timestamp()

    with serving(porch) as address:
        first_s, first_at_s = run("kill", state="no_input", overruns=1)
        second_s, second_at_s = run("kill", state="no_input")
        assert second_s - first_s == pytest.approx(second_at_s - first_at_s, abs=1)
        assert second_s > first_s
        handlers += [camera(hiss, repeats=True, speed=1)] * 2
        whole_s, _ = run("stop", state="listening")
        assert whole_s > second_s
        assert run("stop", state="listening")[0] == whole_s


def test_a_served_file_is_read_once(scene):
    with (
        serving(website({"a.wav": to_wav(scene)})) as address,
        Device("--input", f"http://{address}/a.wav") as device,
    ):
        assert device.finish() == 0
    assert_scene_events(message_events(device.printed))


@pytest.mark.parametrize("path", ["hunter2?token=hunter2", "hunter2.m3u8?a=b@hunter2"])
def test_a_refusal_names_the_cause_and_no_secret_even_when_verbose(path):
    with serving(website({})) as address:
        result = earmark("-v", "run", "--input", f"http://me:hunter2@{address}/{path}")
    assert_refused(result, 1, f"http://{address}: ", "404")
    assert "hunter2" not in result.stderr + result.stdout


def test_another_scheme_is_refused():
    assert_refused(earmark("run", "--input", "file:///a.wav"), 2, "rtsp://")


def test_a_named_input_shows_nothing_of_its_address(tmp_path):
    with serving(camera(TONE)) as address:
        (tmp_path / "a.toml").write_text(f"[input]\nname = 'porch'\nsource = 'rtsp://{address}/a'")
        with Device("--config", tmp_path / "a.toml") as device:
            device.wait_for_log("Listening to porch at")
            device.wait_for_log("Waiting for it")
    assert device.log.count("porch") >= 2
    assert "127.0.0.1" not in device.log


def loudness(source, **settings):
    """Of the first second. It is 0.35 for `TONE`."""
    heard = np.zeros(0)
    with closing(Input(InputConfig(source, **settings)).open()) as opened:
        for block in opened.blocks():
            heard = np.append(heard, block.frames)
            if len(heard) >= 16_000:
                break
    return pytest.approx(heard[2_000:16_000].std(), abs=0.02)


def test_a_camera_that_only_sends_udp_names_the_setting_that_admits_it():
    with serving(camera(TONE, udp_only=True)) as address:
        with pytest.raises(AudioError, match=r'input\.rtsp_transport = "udp"'):
            loudness(f"rtsp://{address}/a")
        assert loudness(f"rtsp://{address}/a", rtsp_transport="udp") == 0.35
        with pytest.raises(SettingError, match="not be encrypted"):
            loudness(f"rtsps://{address}/a", rtsp_transport="udp")


@pytest.fixture(scope="module")
def keys(tmp_path_factory):
    """`camera` is self-signed for another name, and `own` for the right one."""
    folder = tmp_path_factory.mktemp("keys")
    make_certificate(folder, "ca")
    make_certificate(folder, "server", "ca")
    for name, alias in {"camera": "DNS:camera", "own": "IP:127.0.0.1"}.items():
        command = (
            f"openssl req -x509 -newkey rsa:2048 -nodes -subj /CN={name} "
            f"-keyout {name}.key -out {name}.crt -addext subjectAltName={alias}"
        )
        subprocess.run(command.split(), cwd=folder, check=True, capture_output=True)
    return folder


@pytest.fixture(params=["rtsps://{}/a", "https://{}/a.wav", "https://{}/all.m3u8"])
def secure(request, tmp_path):
    """An address, less its server, and what serves it."""
    pages = {"a.wav": to_wav(TONE), **write_hls(tmp_path, TONE, 1)}
    return request.param, camera(TONE) if "rtsps" in request.param else website(pages)


def test_tls_trusts_the_systems_authorities_or_the_given_one(secure, keys, monkeypatch):
    pattern, handle = secure
    with serving(handle, keys / "server.crt") as address:
        with pytest.raises(AudioError, match=r"not trusted: unable to get.*input\.ca_file"):
            loudness(pattern.format(address))
        assert loudness(pattern.format(address), ca_file=str(keys / "ca.crt")) == 0.35
        monkeypatch.setenv("SSL_CERT_FILE", str(keys / "ca.crt"))
        assert loudness(pattern.format(address)) == 0.35


def test_a_self_signed_camera_needs_a_setting(secure, keys):
    pattern, handle = secure
    with serving(handle, keys / "own.crt") as address:
        with pytest.raises(AudioError, match=r"not trusted: self.signed"):
            loudness(pattern.format(address))
        assert loudness(pattern.format(address), ca_file=str(keys / "own.crt")) == 0.35
    with serving(handle, keys / "camera.crt") as address:
        with pytest.raises(AudioError, match=r"for another name.*input\.verify"):
            loudness(pattern.format(address), ca_file=str(keys / "camera.crt"))
        assert loudness(pattern.format(address), verify=False) == 0.35


def test_a_segment_on_another_server_is_verified_too(keys, tmp_path):
    pages = write_hls(tmp_path, TONE, 5)
    with (
        serving(website(pages), keys / "server.crt") as trusted,
        serving(website(pages), keys / "own.crt") as stranger,
    ):
        pages["all.m3u8"] = pages["all.m3u8"].replace(b"all0", f"https://{stranger}/all0".encode())
        with pytest.raises(AudioError, match="not trusted"):
            loudness(f"https://{trusted}/all.m3u8", ca_file=str(keys / "ca.crt"))


@pytest.mark.parametrize(("name", "words"), [("ca.key", "no certificate"), ("none", "No such")])
def test_a_wrong_ca_file_is_refused_at_once(keys, name, words):
    with pytest.raises(SettingError, match=words):
        Input(InputConfig("rtsps://127.0.0.1:1/a", ca_file=str(keys / name)))


@pytest.mark.parametrize(
    ("habit", "taken"),
    [
        ({}, [False]),
        ({"packets_without": 0}, [False, True]),
        ({"packets_without": 30}, [False, True]),
        ({"refuses": True}, [True]),
    ],
    ids=["ordinary", "sends nothing", "sends a burst", "refuses"],
)
def test_video_is_taken_only_from_a_camera_that_needs_it(scene, habit, taken):
    video = Video(**habit)
    with (
        serving(camera(scene, video=video)) as address,
        Device("--input", f"rtsp://{address}/a") as device,
    ):
        wait_for(lambda: len(device.printed) >= 6, "the scene", 90)
        assert device.stop() == 0
    assert phases(device.printed)[:6] == SCRIPT_PHASES
    assert video.taken[: len(taken)] == taken


@pytest.mark.parametrize(("transport", "packets"), [("udp", 3), ("tcp", 50)])
def test_audio_that_a_camera_loses_is_counted(tmp_path, broker, subscriber, transport, packets):
    track = pcm_track(np.tile(TONE, 3))
    track.payloads[100 : 100 + packets] = [b""] * packets
    with serving(camera(track, udp_only=transport == "udp", speed=4)) as address:
        text = f"[input]\nsource = 'rtsp://{address}/a'\nrtsp_transport = '{transport}'"
        (tmp_path / "a.toml").write_text(text)
        with Device("--config", tmp_path / "a.toml", "--broker", broker.url):
            health = subscriber.wait_for("health", state="no_input")
    assert (health["overruns"], health["lost_audio_s"]) == (1, packets * 0.02)
