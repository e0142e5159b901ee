"""Tries a model in a process of its own, where a crash cannot stop the listening."""

import subprocess
import sys
import time
from pathlib import Path

import soxr

from earmark.demo import sounds
from earmark.detectors.base import BuildOptions
from earmark.detectors.loading import build_detector
from earmark.errors import EarmarkError, ModelError
from earmark.inference import edgetpu
from earmark.inference.store import load_model

_TIMEOUT_S = 120
_MAX_LOAD = 0.8


def try_model(path: Path) -> None:
    command = [sys.executable, "-P", "-m", "earmark.remote.trial", str(path)]
    try:
        result = subprocess.run(
            command, stdin=subprocess.DEVNULL, capture_output=True, timeout=_TIMEOUT_S
        )
    except (subprocess.TimeoutExpired, OSError) as error:
        raise ModelError("The model's trial did not finish", "Try a smaller model.") from error
    if result.returncode:
        said = result.stdout.decode(errors="replace").strip() or f"it crashed ({result.returncode})"
        raise ModelError(f"The model failed its trial: {said}", "The device keeps its model.")


def _run(path: str) -> None:
    model = load_model(path)
    if edgetpu.is_compiled(model):
        return  # only the listening process can open the Edge TPU
    detector = build_detector(model, BuildOptions(accelerator="cpu"))
    samples = soxr.resample(sounds.make_scene(), sounds.RATE_HZ, detector.sample_rate_hz)
    began_s = time.process_time()
    detector.push(samples)
    detector.finish()
    if (load := (time.process_time() - began_s) / sounds.LENGTH_S) > _MAX_LOAD:
        raise ModelError(f"It needs {load:.0%} of a core here", "Try a smaller model.")


if __name__ == "__main__":
    try:
        _run(sys.argv[1])
    except EarmarkError as error:
        print(error)
        sys.exit(1)
