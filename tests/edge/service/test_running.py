import contextlib
import json
import os
import pty
import signal
import socket
import subprocess
import sys
import time
import urllib.request
from datetime import datetime, timedelta

import numpy as np
import pytest
from prometheus_client.parser import text_string_to_metric_families

from earmark.demo.sounds import to_wav
from helpers import (
    SCRIPT_PHASES,
    assert_refused,
    assert_scene_events,
    copy_model,
    earmark,
    message_events,
    phases,
    tune,
)
from rig.device import EARMARK, Device
from rig.microphone import SETTLE_S
from rig.ports import spare_port
from rig.waiting import wait_for

pytestmark = pytest.mark.slow


@pytest.fixture
def piped(tmp_path):
    def start(settings, *arguments, **options):
        (tmp_path / "a.toml").write_text(settings)
        return Device("--config", tmp_path / "a.toml", "--input", "-", *arguments, **options)

    return start


def test_without_a_broker_it_prints_the_same_json(piped, scene):
    with piped("device_id = 'van'") as device:
        device.feed(scene)
        assert device.finish() == 0
    assert phases(device.printed) == SCRIPT_PHASES
    assert_scene_events(message_events(device.printed))
    assert len({message["id"] for message in device.printed}) == 3


def test_two_models_share_one_input(piped):
    with piped("", "--model", "general", "--model", "music-loudness") as device:
        device.feed(tune(10))
        assert device.finish() == 0
    heard = {(message["model"], message["label"]) for message in device.printed}
    assert heard == {("general", "music"), ("music-loudness", "fg-music")}


def test_a_rule_in_the_config_changes_the_events(piped, scene):
    with piped("[rules.horn]\nmin_duration_s = 3") as device:
        device.feed(scene)
        device.finish()
    assert {message["label"] for message in device.printed} == {"siren", "alarm"}


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_ends_the_open_event_and_exits_cleanly(piped, scene, number):
    with piped("") as device:
        device.feed(scene[:80_000])
        wait_for(lambda: device.printed, "the start")
        device.process.send_signal(number)
        assert device.process.wait(30) == device.finish() == 0
    assert phases(device.printed) == SCRIPT_PHASES[:2]


def test_it_stops_while_waiting_for_a_header(piped, broker, subscriber):
    with piped("", "--broker", broker.url) as device:
        subscriber.wait_for("health")
        assert device.stop() == 0


def test_a_stalled_pipe_starves_the_watchdog_and_ends_its_event(piped, broker, subscriber, scene):
    name, heard = f"earmark-test-{os.getpid()}", []
    environment = {"NOTIFY_SOCKET": f"@{name}", "WATCHDOG_USEC": "200000"}

    def notified():
        with contextlib.suppress(BlockingIOError):
            while True:
                heard.append(systemd.recv(999, socket.MSG_DONTWAIT).decode())
        return heard

    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(f"\0{name}")
        with piped("", "--broker", broker.url, environment=environment) as device:
            subscriber.wait_for("health")
            assert notified() == []
            device.feed(scene[:80_000])
            subscriber.wait_for("event", phase="end")
            after = len(subscriber.under("health")) - 1
            assert not subscriber.wait_for("health", after=after, state="stalled")["healthy"]
            assert any(text.startswith("READY=1") for text in notified())
            fed = heard.count("WATCHDOG=1")
            time.sleep(0.6)
            assert notified().count("WATCHDOG=1") == fed > 0
            device.feed(scene[:800])
            wait_for(lambda: notified().count("WATCHDOG=1") > fed, "the watchdog")
            device.stop()
        assert notified()[-1] == "STOPPING=1"


def test_outside_its_hours_it_rests(piped, broker, subscriber, scene):
    span = " to ".join(f"{datetime.now() + timedelta(hours=h):%H:%M}" for h in (2, 3))
    with piped(f"[hours]\nlisten = ['{span}']", "--broker", broker.url) as device:
        device.feed(scene)
        assert subscriber.wait_for("health", state="resting")["healthy"]
        assert device.finish() == 0
    subscriber.wait_for("health", state="stopped")
    assert subscriber.events() == []


def test_an_alert_gets_the_event_as_text_and_never_delays_detection(piped, tmp_path, scene):
    hostile = "$(touch oops); `id`"
    copy_model(tmp_path, change=lambda card: card["classes"][2].update(label=hostile))
    script = "import os, sys, time; open(sys.argv[1], 'ab', 0).write(os.environb[b'EARMARK_EVENT'])"
    command = [sys.executable, "-c", f"{script}; time.sleep(600)", str(tmp_path / "alerts")]
    settings = (
        f"[alerts]\ncommand = {json.dumps(command)}\nclasses = ['{hostile}']\ntimeout_s = 600"
    )
    with piped(settings, "--model", tmp_path / "general") as device:
        device.feed(scene)
        wait_for(lambda: len(device.printed) == 6, "the later events")
        wait_for(lambda: (tmp_path / "alerts").exists() and (tmp_path / "alerts").read_text(), "it")
        assert device.stop() == 0
    assert json.loads((tmp_path / "alerts").read_text())["id"] == device.printed[0]["id"]
    assert device.printed[0]["label"] == hostile


def test_metrics_parse_as_prometheus(piped, scene):
    port = spare_port()
    with piped(f"device_id = 'a\"b\\'\n[metrics]\nport = {port}") as device:
        device.feed(scene)
        wait_for(lambda: len(device.printed) == 6, "the events")
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        page = opener.open(f"http://127.0.0.1:{port}/metrics").read().decode()
        with pytest.raises(OSError, match="404") as refusal:
            opener.open(f"http://127.0.0.1:{port}/health")
        refusal.value.close()
    samples = [s for family in text_string_to_metric_families(page) for s in family.samples]
    counts = {s.labels["label"]: s.value for s in samples if s.name == "earmark_events_total"}
    assert (counts["siren"], counts["dog"]) == (1, 0)
    assert next(s for s in samples if s.name == "earmark_info").labels["device"] == 'a"b\\'


def test_the_meter_shows_level_and_scores_in_a_terminal(scene, scene_wav):
    screen, terminal = pty.openpty()
    command = [*EARMARK, "run", "--input", "-", "--meter"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=terminal, stderr=terminal) as run:
        os.close(terminal)
        run.stdin.write(to_wav(scene)[:160_044])
        run.stdin.flush()
        shown, deadline_s = b"", time.monotonic() + 40
        while b"siren          " + b"#" * 30 not in shown or b" dBFS" not in shown:
            assert time.monotonic() < deadline_s
            shown += os.read(screen, 65_536)
        run.stdin.close()
        with contextlib.suppress(OSError):
            while more := os.read(screen, 65_536):
                shown += more
    assert shown.endswith(b"\x1b[r\x1b8\x1b[J")  # the terminal is given back
    assert_refused(earmark("run", "--input", scene_wav, "--meter"), 2, "needs a terminal")


def test_check_opens_every_part(microphone, broker, tmp_path):
    microphone.play(np.random.default_rng(0).normal(0, 0.1, 60 * 16_000), wait=False)
    time.sleep(SETTLE_S)
    arguments = ("--broker", broker.url, "--state-dir", tmp_path)
    result = earmark("check", *arguments, environment=microphone.environment)
    assert result.returncode == 0, result.stdout
    assert [line.split()[0] for line in result.stdout.splitlines()] == ["ok"] * 5
    level = float(result.stdout.partition("level ")[2].split()[0])
    assert level == pytest.approx(-20, abs=3)


def test_check_goes_on_past_each_failure_and_gives_its_fix(microphone, tmp_path):
    (tmp_path / "file").touch()
    result = earmark(
        *("check", "--broker", f"127.0.0.1:{spare_port()}", "--state-dir", tmp_path / "file"),
        *("--model", "genral", "--device-id", "van"),
        environment=microphone.environment,
    )
    assert result.returncode == 1
    fixes = ["van", "Did you mean 'general'", "Unmute", "that it is running", "--state-dir"]
    assert all(fix in line for fix, line in zip(fixes, result.stdout.splitlines(), strict=True))
