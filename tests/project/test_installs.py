"""Installs the project as users do, each in a fresh environment."""

import json
import os
import sys
from dataclasses import replace

import av
import numpy as np
import pytest

from earmark.demo.sounds import RATE_HZ, SCRIPT, make_scene, to_wav
from helpers import (
    assert_refused,
    assert_same_events,
    earmark,
    message_events,
    table_events,
    unix_s,
)
from installing import new_environment, newest_python, pip, requirements, run
from rig.mosquitto import Mosquitto
from rig.secure import certificates_by_mosquittos_recipe, make_certificate
from rig.streams import serving, website

pytestmark = pytest.mark.release


def test_a_git_install_is_small_and_works_outside_the_checkout(checkout, tmp_path, scene_wav):
    programs = new_environment(tmp_path)
    url = f"git+file://{checkout}"
    pip("install", "--no-compile", "--only-binary=:all:", url, python=programs / "python")
    assert "tensorflow" not in pip("list", python=programs / "python").stdout

    def installed(*arguments):
        return run(programs / "earmark", *arguments, check=False, cwd=tmp_path)

    assert_same_events(table_events(installed("detect", scene_wav).stdout))
    assert '"siren"' in installed("run", "--config", "vehicle", "--input", scene_wav).stdout
    assert "train" in installed("--help").stdout
    assert installed("export", "general", "-o", "m", "--target", "edgetpu").returncode == 0
    assert_refused(installed("export", "general", "-o", "m"), 1, "[train]")
    assert_refused(installed("run"), 1, "portaudio19-dev", "[mic]")


@pytest.mark.skipif(sys.version_info >= (3, 12), reason="tflite-runtime has no wheel for it")
def test_the_wheel_runs_on_what_32_bit_arm_would_install(wheel, tmp_path):
    # The runtimes round a few int8 products differently, which can tip a step that is at its
    # threshold. The first step of the demo's wail is one, so here the wail begins earlier.
    scene_wav = tmp_path / "scene.wav"
    scene_wav.write_bytes(to_wav(make_scene([replace(SCRIPT[0], onset_s=1.35), *SCRIPT[1:]])))
    programs, wanted = new_environment(tmp_path), requirements("armv7l")
    assert "tflite-runtime>=2.14" in wanted
    pip("install", "--no-compile", *wanted, python=programs / "python")
    pip("install", "--no-compile", "--no-deps", wheel, python=programs / "python")
    assert "litert" not in pip("list", python=programs / "python").stdout
    detect = ("detect", scene_wav, "--model", "general", "--model", "music-loudness")
    found = table_events(run(programs / "earmark", *detect, cwd=tmp_path).stdout)
    assert_same_events(found, table_events(earmark(*detect).stdout), within_s=0.1)
    assert len(found) >= 3

    pip("install", "--no-compile", "numpy>=2", python=programs / "python")
    assert_refused(run(programs / "earmark", *detect, check=False), 1, "NumPy 2", "numpy<2")


@pytest.fixture(scope="module")
def newest(wheel, tmp_path_factory):
    """The command, with the device's extras as pip resolves them today on the newest Python."""
    folder = tmp_path_factory.mktemp("newest")
    run(newest_python(), "-m", "venv", folder)
    run(folder / "bin/pip", "install", "--no-compile", f"{wheel}[mic,streams,remote]")
    return lambda *arguments, **options: run(folder / "bin/earmark", *arguments, **options)


def test_the_newest_python_reads_an_m4a(newest, tmp_path, scene):
    with av.open(tmp_path / "a.m4a", "w", "ipod") as file:
        stream = file.add_stream("aac", RATE_HZ, layout="mono")
        frame = av.AudioFrame.from_ndarray(scene[None], "flt", "mono")
        frame.sample_rate = RATE_HZ
        file.mux([*stream.encode(frame), *stream.encode(None)])
    assert_same_events(table_events(newest("detect", tmp_path / "a.m4a").stdout))


def test_the_newest_python_hears_a_stream_over_tls(newest, tmp_path, scene_wav):
    make_certificate(tmp_path, "ca")
    make_certificate(tmp_path, "server", "ca")
    (tmp_path / "a.toml").write_text('[input]\nca_file = "ca.crt"')
    with serving(website({"a.wav": scene_wav.read_bytes()}), tmp_path / "server.crt") as address:
        listen = ("run", "--input", f"https://{address}/a.wav")
        assert_refused(newest(*listen, check=False), 1, "not trusted")
        printed = newest(*listen, "--config", tmp_path / "a.toml").stdout
    ends = [each for each in map(json.loads, printed.splitlines()) if each["phase"] == "end"]
    from_file = table_events(newest("detect", scene_wav).stdout)
    assert_same_events(from_file)
    origin_unix_s = unix_s(ends[0]["onset"]) - from_file[0].onset_s
    assert_same_events(message_events(ends, origin_unix_s), from_file, within_s=0.003)


def test_the_newest_python_passes_check_with_mosquittos_own_certificates(
    newest, tmp_path, microphone, scene
):
    settings = certificates_by_mosquittos_recipe(tmp_path, "localhost")
    key = earmark("fleet", "keygen", cwd=tmp_path).stdout
    (tmp_path / "a.toml").write_text(f'[broker]\nca_file = "ca.crt"\n{key}')
    with Mosquitto(tmp_path, f"allow_anonymous true\n{settings}") as broker:
        microphone.play(np.tile(scene, 4), wait=False)
        options = ("--config", tmp_path / "a.toml", "--broker", f"mqtts://localhost:{broker.port}")
        report = newest("check", *options, env=os.environ | microphone.environment).stdout
    assert "public_key" in key
    assert "took a message over TLS" in report
