import hashlib
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from msgspec.structs import replace

from earmark.demo.sounds import to_wav
from earmark.inference import accelerators, coral_versions, gpu, trial
from earmark.inference.network import InterpretedNetwork
from earmark.inference.store import Model, load_model, write_model
from helpers import (
    assert_refused,
    assert_same_events,
    assert_scene_events,
    copy_model,
    earmark,
    table_events,
    tune,
)
from rig.device import Device

pytestmark = pytest.mark.slow

SWIFTSHADER = {"VK_ICD_FILENAMES": "/usr/lib/chromium/vk_swiftshader_icd.json"}
NO_ADAPTER = {"VK_ICD_FILENAMES": "/dev/null"}
PLUGIN = """
#include <stdlib.h>
void *tflite_plugin_create_delegate(char **keys, char **values, size_t count, void *log) { %s }
void tflite_plugin_destroy_delegate(void *delegate) {}
"""
# A delegate that takes no operator: its Prepare, the second field, returns "ok".
IDLE_DELEGATE = "int ok(void) { return 0; } void *idle[16] = {0, ok};"


def fake_libedgetpu(folder, body, prelude=""):
    (folder / "fake.c").write_text(prelude + PLUGIN % body)
    command = ["gcc", "-shared", "-fPIC", "-o", "libedgetpu.so.1", "fake.c"]
    subprocess.run(command, cwd=folder, check=True)
    return {"LD_LIBRARY_PATH": str(folder)}


@pytest.mark.release
@pytest.mark.parametrize("model", ["general", "general-lite", "music-loudness"])
def test_the_gpu_gives_the_cpus_events(tmp_path, scene, model):
    path = tmp_path / "a.wav"
    path.write_bytes(to_wav(scene if model != "music-loudness" else np.pad(tune(8), 48_000)))
    on_cpu, on_gpu = (
        earmark("detect", path, "--model", model, "--accelerator", name, environment=SWIFTSHADER)
        for name in ("cpu", "gpu")
    )
    logged, count = on_gpu.stderr.splitlines()
    assert count.startswith("Read 1 recording")
    assert logged.startswith(f"{model} runs on the gpu, fully delegated to SwiftShader")
    assert table_events(on_cpu.stdout)
    assert_same_events(table_events(on_gpu.stdout), table_events(on_cpu.stdout), within_s=0.1)


def test_auto_passes_over_a_software_adapter_and_says_so(scene_wav, broker, subscriber):
    with Device("--input", scene_wav, "--broker", broker.url, environment=SWIFTSHADER) as device:
        assert device.finish() == 0
    assert "is a software adapter" in device.log
    assert subscriber.wait_for("health")["accelerator"] == "cpu"


@pytest.mark.release
def test_health_names_the_gpu_when_it_is_in_use(broker, subscriber, scene):
    arguments = ("--input", "-", "--broker", broker.url, "--accelerator", "gpu")
    with Device(*arguments, environment=SWIFTSHADER) as device:
        device.feed(scene[:8_000])
        assert subscriber.wait_for("health")["accelerator"] == "gpu"


@pytest.mark.release
def test_a_program_that_holds_a_gpu_detector_exits_without_an_error():
    # Python frees last what a function's globals hold.
    program = (
        "import earmark, logging\nlogging.basicConfig()\ndef main(): pass\n"
        "logging.kept = earmark.load_detector('general-lite', accelerator='gpu')"
    )
    result = subprocess.run(
        [sys.executable, "-c", program], env=os.environ | SWIFTSHADER, capture_output=True
    )
    assert result.returncode == 0
    assert b"Traceback" not in result.stderr


@pytest.mark.parametrize(("speed_up", "chosen"), [(2, "gpu"), (0.5, "cpu")])
def test_auto_takes_a_real_gpu_only_if_it_is_quicker(monkeypatch, speed_up, chosen):
    class StandIn(InterpretedNetwork):
        def __init__(self, model):
            super().__init__(model)
            self.accelerator = "gpu"

    monkeypatch.setenv("VK_ICD_FILENAMES", "any")
    verdict = trial.Trial(speed_up=speed_up, adapter="V3D", is_software=False)
    monkeypatch.setattr(trial, "try_accelerator", lambda *_: verdict)
    monkeypatch.setattr(gpu, "GpuNetwork", StandIn)
    assert accelerators.open_network(load_model("general"), "auto").accelerator == chosen


def test_a_gpu_that_is_asked_for_and_absent_is_an_error(scene_wav):
    result = earmark("detect", scene_wav, "--accelerator", "gpu", environment=NO_ADAPTER)
    assert_refused(result, 1, "No Vulkan adapter", "mesa-vulkan-drivers")


def test_an_operator_that_the_gpu_lacks_is_not_blamed_on_the_driver(scene_wav):
    arguments = ("--model", "field", "--accelerator", "gpu")
    result = earmark("detect", scene_wav, *arguments, environment=SWIFTSHADER)
    assert_refused(result, 1, "cannot run the MIRROR_PAD of field", "--accelerator cpu")
    assert "driver" not in result.stderr


@pytest.mark.skipif(any(Path("/usr/lib").glob("*/libedgetpu.so.1")), reason="it is installed")
def test_a_missing_libedgetpu(scene_wav):
    assert_refused(
        earmark("detect", scene_wav, "--accelerator", "edgetpu"), 1, "Install libedgetpu"
    )


@pytest.mark.parametrize(
    ("body", "prelude", "message"),
    [
        ("return NULL;", "", "found no Edge TPU device"),
        ("return *(void *volatile *)0;", "", "crashed in a trial (Segmentation fault)"),
        ("return idle;", IDLE_DELEGATE, "not compiled for the Edge TPU"),
    ],
)
def test_the_real_loader_with_a_library_that_fails(tmp_path, scene_wav, body, prelude, message):
    environment = fake_libedgetpu(tmp_path, body, prelude)
    result = earmark("detect", scene_wav, "--accelerator", "edgetpu", environment=environment)
    assert_refused(result, 1, message)


@pytest.fixture
def compiled(tmp_path):
    """Marked as compiled, beside its plain twin. Its operators are still the CPU's."""
    plain = load_model(copy_model(tmp_path))
    content = plain.content + b"edgetpu-custom-op"
    digest = hashlib.sha256(content + plain.second_stage).hexdigest()
    card = replace(plain.card, sha256=digest, compiled_from_sha256=plain.card.sha256)
    write_model(Model(card, content, None, plain.second_stage), tmp_path / "general_edgetpu.tflite")
    return tmp_path / "general_edgetpu.tflite"


def test_auto_uses_a_compiled_twin_when_the_delegate_works(tmp_path, scene_wav, compiled):
    environment = fake_libedgetpu(tmp_path, "return idle;", IDLE_DELEGATE)
    result = earmark("detect", scene_wav, "--model", tmp_path / "general", environment=environment)
    assert "runs on the edgetpu" in result.stderr
    assert_scene_events(table_events(result.stdout))


def test_auto_falls_back_from_a_crash_but_a_lone_compiled_model_cannot(
    tmp_path, scene_wav, compiled
):
    environment = fake_libedgetpu(tmp_path, "abort();")
    result = earmark("detect", scene_wav, "--model", compiled, environment=environment)
    assert "Not using the Edge TPU: libedgetpu crashed" in result.stderr
    assert_scene_events(table_events(result.stdout))
    (tmp_path / "general.tflite").unlink()
    result = earmark("detect", scene_wav, "--model", compiled, "--accelerator", "cpu")
    assert_refused(result, 1, "compiled for the Edge TPU")


def coral_software(folder, library, runtime=None):
    """Variables under which dpkg lists that libedgetpu, and Python finds that tflite-runtime."""
    (folder / "status").write_text(
        "Package: libedgetpu1-std\nStatus: install ok installed\nArchitecture: all\n"
        f"Maintainer: none\nDescription: none\nVersion: {library}\n"
    )
    if runtime:
        (folder / "tflite_runtime.py").touch()
        record = folder / f"tflite_runtime-{runtime}.dist-info"
        record.mkdir()
        (record / "METADATA").write_text(f"Name: tflite-runtime\nVersion: {runtime}\n")
    return {"DPKG_ADMINDIR": str(folder), "PYTHONPATH": str(folder)}


@pytest.mark.parametrize(
    ("library", "runtime", "words"),
    [
        ("16.0tf2.17.1-1", "2.17.1", None),
        ("16.0tf2.17.1-1", "2.14.0", "for tflite-runtime 2.17, but tflite-runtime 2.14.0 is"),
        ("16.0tf2.17.1-1", None, "for tflite-runtime 2.17, but ai-edge-litert 2."),
        ("16.0tf2.19.1-1", None, None),
        ("16.0tf2.19.1-1", "2.17.1", "for ai-edge-litert 2, but tflite-runtime 2.17.1 is"),
        ("16.0", "2.17.1", "libedgetpu 16.0 is built for tflite-runtime 2.5,"),
        ("17.0-mine", "2.17.1", None),
    ],
)
def test_versions_that_do_not_belong_together(tmp_path, monkeypatch, library, runtime, words):
    monkeypatch.setenv("DPKG_ADMINDIR", coral_software(tmp_path, library, runtime)["DPKG_ADMINDIR"])
    monkeypatch.syspath_prepend(tmp_path)
    found = coral_versions.mismatch()
    assert words in found if words else found is None


@pytest.mark.parametrize(
    ("body", "runtime", "verdict", "words"),
    [
        ("abort();", None, "FAIL", "2.17, but ai-edge-litert"),
        ("return idle;", None, "ok", "2.17, but ai-edge-litert"),
        ("return idle;", "2.17.1", "FAIL", "tflite-runtime 2.17.1 does not work with NumPy 2"),
    ],
)
def test_check_names_a_mismatch(tmp_path, scene_wav, compiled, body, runtime, verdict, words):
    environment = fake_libedgetpu(tmp_path, body, IDLE_DELEGATE)
    environment |= coral_software(tmp_path, "16.0tf2.17.1-1", runtime)
    arguments = ("--input", scene_wav, "--model", compiled, "--accelerator", "edgetpu")
    line = earmark("check", *arguments, environment=environment).stdout.splitlines()[1]
    assert line.split()[:2] == [verdict, "model"]
    assert words in line
    assert "install.sh coral" in line
