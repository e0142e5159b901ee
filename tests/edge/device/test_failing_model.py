"""One input's model fails, in the real runtime, while another input listens."""

import json

import numpy as np
import pytest

from classifiers import write_classifier, write_level
from helpers import SCRIPT_PHASES, assert_refused, earmark, phases
from rig.device import Device
from rig.streams import camera, serving

pytestmark = pytest.mark.slow


@pytest.fixture
def config(tmp_path):
    """The input `porch` has a model that fails on a level of 0.3."""
    write_classifier(tmp_path / "fragile.tflite", 8_000, [100], is_fragile=True)
    card = {"sample_rate_hz": 16_000, "labels": ["hum"], "activation": "sigmoid"}
    (tmp_path / "fragile.json").write_text(json.dumps(card))

    def write(porch, hall):
        (tmp_path / "a.toml").write_text(f"""
            [[inputs]]
            name = "porch"
            source = "{porch}"
            models = ["fragile.tflite"]
            [[inputs]]
            name = "hall"
            source = "{hall}"
        """)
        return "--config", tmp_path / "a.toml"

    return write


def test_the_other_recording_is_heard_whole_and_the_run_then_fails(config, tmp_path, scene_wav):
    result = earmark("run", *config(write_level(tmp_path / "a.wav", 0.3, 1), scene_wav))
    assert_refused(result, 1, "porch: Inference with fragile failed")
    assert phases(map(json.loads, result.stdout.splitlines())) == SCRIPT_PHASES


def test_a_camera_gets_its_model_again_and_the_gap_is_counted(config, scene, broker, subscriber):
    hiss = np.random.default_rng(0).normal(0, 0.01, 16_000)
    handlers = [camera(hiss + 0.3, repeats=True, speed=1)]

    def porch(reader, writer):
        (handlers.pop() if handlers else camera(hiss, repeats=True, speed=1))(reader, writer)

    with (
        serving(porch) as address,
        Device(*config(f"rtsp://{address}/a", "-"), "--broker", broker.url) as device,
    ):
        device.wait_for_log("Listening to porch", count=2)
        device.feed(scene)
        subscriber.wait_for("event", input="hall", label="alarm", phase="end")
        assert device.stop() == 0
    last = subscriber.wait_for("health", state="stopped")["inputs"][0]
    assert "porch: Inference with fragile failed" in device.log
    assert (last["overruns"], last["lost_audio_s"] > 0) == (1, True)
