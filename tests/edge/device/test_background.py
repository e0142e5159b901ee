import json
import threading
from types import SimpleNamespace
from unittest.mock import Mock

import numpy as np
import pytest
import soundfile

from classifiers import write_yamnet
from earmark import load_detector
from earmark.audio.source import Block
from earmark.config.hours import Hours
from earmark.config.schema import Config
from earmark.demo.sounds import RATE_HZ, SCRIPT, make_scene
from earmark.device import background
from earmark.device.background import MAX_BACKLOG_S, BackgroundPipeline
from earmark.device.input_health import InputHealth
from earmark.device.session import Session
from earmark.errors import ModelError
from earmark.pipeline import Pipeline
from earmark.settings.snapshot import DetectorSet
from earmark.support.clock import uptime_s
from helpers import SCRIPT_PHASES, earmark
from rig.device import Device
from rig.waiting import wait_for

pytestmark = pytest.mark.slow


@pytest.fixture
def yamnet(tmp_path):
    return write_yamnet(tmp_path)


def held_back(detector):
    """It hears nothing until the event that this returns is set."""
    go, push = threading.Event(), detector.push
    detector.push = lambda samples: go.wait() and push(samples)
    return go


def session_of(live, *detectors):
    worker, health = Mock(), InputHealth([])
    detectors = DetectorSet(list(detectors), Hours(Config().hours), (), frozenset({"yamnet"}))
    source = SimpleNamespace(name="test", rate_hz=RATE_HZ, live=live)
    session = Session(Config(), detectors, None, source, worker, health)
    return session, lambda: [call.args[0] for call in worker.send.call_args_list], health


def hear(session, samples):
    for block in np.split(samples, range(RATE_HZ // 2, len(samples), RATE_HZ // 2)):
        session.hear(Block(np.float32(block[:, None])))


def test_a_model_that_hangs_delays_no_siren_and_later_goes_on_at_the_right_time(
    yamnet, scene, monkeypatch
):
    go = held_back(slow := load_detector(yamnet, classes=["Cat"]))
    session, sent, health = session_of(True, slow, load_detector("general", accelerator="cpu"))
    hear(session, scene)
    assert [(x.label, "start" if x.is_start else "end") for x in sent()] == SCRIPT_PHASES
    assert health.report().healthy  # so far it is only a burst
    monkeypatch.setattr(background, "uptime_s", lambda: uptime_s() + MAX_BACKLOG_S + 1)
    hear(session, scene[:1_600])
    assert health.report().lost_audio_s > len(scene) / RATE_HZ - 1
    assert "yamnet cannot keep up" in health.report().problems[0]

    go.set()
    wait_for(lambda: not session._background[0]._waiting, "it to catch up")
    hear(session, np.full(2 * RATE_HZ, 0.3))
    wait_for(lambda: session.collect() or sent()[-1].label == "Cat", "the cat")
    played_s = len(scene) / RATE_HZ - SCRIPT[0].offset_s
    cat = next(x for x in sent() if x.label == "Cat")
    assert cat.onset_s - sent()[1].offset_s == pytest.approx(played_s - 0.4, abs=0.6)
    session.pause()
    assert sorted(x.is_start for x in sent()) == [False] * (len(sent()) // 2) + [True] * (
        len(sent()) // 2
    )


@pytest.mark.parametrize("seed", range(4))
def test_a_recording_waits_for_it_and_gets_what_a_plain_pipeline_gives(yamnet, seed):
    rng, health = np.random.default_rng(seed), InputHealth([])
    plain = Pipeline([load_detector(yamnet)], 8_000)
    threaded = BackgroundPipeline(load_detector(yamnet), 8_000, False, health)
    found = {plain: [], threaded: []}
    for _ in range(60):
        samples = np.full(rng.integers(30_000), rng.choice([-0.3, 0, 0.3]), np.float32)
        hole = rng.integers(5_000) if rng.random() < 0.1 else None
        for pipeline, own in found.items():
            own += pipeline.push(samples) if hole is None else pipeline.interrupt(hole)
    assert found[threaded] + threaded.interrupt() == found[plain] + plain.interrupt()
    assert len(found[plain]) > 20
    assert health.report().overruns == 0


def test_a_failure_on_its_thread_ends_the_open_events(yamnet):
    session, sent, _ = session_of(False, slow := load_detector(yamnet, classes=["Cat"]))
    hear(session, np.full(RATE_HZ, 0.3))
    wait_for(lambda: session.collect() or sent(), "the start")
    slow.push = Mock(side_effect=ModelError("It broke", ""))
    with pytest.raises(ModelError):
        hear(session, np.zeros(60 * RATE_HZ))
    assert [x.is_start for x in sent()] == [True, False]


@pytest.mark.parametrize("talks", [True, False])
def test_privacy_holds_for_a_classifiers_clips(yamnet, tmp_path, speech, talks):
    during = speech[: 3 * RATE_HZ] if talks else make_scene([], 3)
    (tmp_path / "a.toml").write_text("state_dir = 'state'\nclasses = ['Cat']\nclips.enabled = true")
    with Device("--config", tmp_path / "a.toml", "--model", yamnet, "--input", "-") as device:
        device.feed(np.concatenate([make_scene([], 3), during + 0.2, make_scene([], 30)]))
        assert device.finish() == 0
    start, end = device.printed
    assert ("clip" in end, start["label"]) == (not talks, "Cat")
    if not talks:
        clip, _ = soundfile.read(tmp_path / "state" / end["clip"])
        assert np.sum(clip > 0.1) == pytest.approx(3 * RATE_HZ, abs=50)


def test_hundreds_of_classes_do_not_flood_home_assistant(yamnet, tmp_path, broker, subscriber):
    (tmp_path / "a.toml").write_text("home_assistant.enabled = true")
    flags = ("--config", tmp_path / "a.toml", "--model", yamnet, "--broker", broker.url)
    with Device(*flags, "--model=general", "--input=-", "--device-id=a") as device:
        device.feed(np.full(2 * RATE_HZ, -0.3, np.float32))
        subscriber.wait_for("active", **{"last sound": "Inside, small room"})
    names = [json.loads(message.payload)["name"] for message in subscriber.under("config")]
    assert (len(names), "Last sound" in names, "Siren" in names) == (24, True, True)
    with Device(*flags, "--classes=Cat", "--input=-", "--device-id=b"):
        assert subscriber.wait_for("active", Cat="OFF") == {"Cat": "OFF"}
    assert sum("/b/" in message.topic for message in subscriber.under("config")) <= 4


def test_check_and_models_take_a_classifier(yamnet, scene_wav):
    result = earmark("check", "--model", yamnet, "--model=birdnet", "--input", scene_wav)
    assert result.returncode == 0, result.stdout
    assert "yamnet, 521 classes" in result.stdout
    assert "birdnet, 6,522 classes" in result.stdout
    assert "Cat; Baby cry, infant cry; " in earmark("models", yamnet).stdout
