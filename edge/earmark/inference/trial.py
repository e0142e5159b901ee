"""Tries an accelerator in a child process, where a crashing driver takes nothing else down."""

import logging
import os
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import msgspec
import numpy as np

from earmark.errors import AcceleratorError, EarmarkError
from earmark.inference import edgetpu
from earmark.inference.gpu import DRIVER_FIX, GpuNetwork
from earmark.inference.network import InterpretedNetwork, Network
from earmark.inference.store import Model, load_model

_log = logging.getLogger(__name__)

_TIMEOUT_S = 90
_CALLS = 4
# The GPU computes in floats between int8 tensors, and its rounding adds up to 10 levels or so.
_MAX_MEAN_DIFFERENCE_LEVELS = 25
_ADAPTER = re.compile(r"Selected adapter: (?P<name>[^,]*),.*adapterType=(?P<kind>.*)")
_UNSUPPORTED = re.compile(r"not supported by GPU delegate:\n(?P<operator>\w+)")
_VERDICT_MARK = "verdict: "


class Trial(msgspec.Struct):
    cause: str = ""
    fix: str = ""
    speed_up: float = 1.0  # over the CPU
    adapter: str = ""
    is_software: bool = True


def try_accelerator(model: Model, accelerator: str) -> Trial:
    """Raises AcceleratorError unless it works."""
    # -P keeps the working folder's modules out of the child.
    command = [sys.executable, "-P", "-m", __name__, accelerator, str(model.path)]
    title = {"gpu": "The GPU's driver", "edgetpu": "libedgetpu"}[accelerator]
    fix = DRIVER_FIX
    if accelerator == "edgetpu":
        fix = f"Install a libedgetpu built for this version of the runtime. {edgetpu.SEE_DOCS}"
    try:
        child = subprocess.run(
            command,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=_TIMEOUT_S,
        )
    except subprocess.TimeoutExpired:
        raise AcceleratorError(f"{title} hung for {_TIMEOUT_S} s in a trial", fix) from None
    _log.debug("%s", child.stderr)
    if child.returncode or _VERDICT_MARK not in child.stdout:
        how = signal.strsignal(-child.returncode) if child.returncode < 0 else "-v shows more"
        raise AcceleratorError(f"{title} crashed in a trial ({how})", fix)
    trial = msgspec.json.decode(child.stdout.split(_VERDICT_MARK)[1].splitlines()[0], type=Trial)
    if trial.cause and (lack := _UNSUPPORTED.search(child.stderr)):
        # LiteRT raises the same error for this as for a missing driver.
        cause = f"The GPU accelerator cannot run the {lack['operator']} of {model.card.name}"
        raise AcceleratorError(cause, "Use --accelerator cpu for this model.")
    if trial.cause:
        raise AcceleratorError(trial.cause, trial.fix)
    if adapter := _ADAPTER.search(child.stderr):
        trial.adapter = adapter["name"]
        trial.is_software = "GPU" not in adapter["kind"]
    return trial


def _exercise(network: Network) -> tuple[np.ndarray, float]:
    """The scores for fixed noise, and the quickest call's seconds."""
    rng, shape = np.random.default_rng(0), network.ports.features["shape"][1:3]
    scores, durations_s = [], []
    for _ in range(_CALLS):
        features = rng.integers(-30, 30, shape, dtype=np.int8)
        began_s = time.perf_counter()
        scores.append(network.run(features))
        durations_s.append(time.perf_counter() - began_s)
    return np.array(scores, dtype=int), min(durations_s)


def _try_here(model: Model, accelerator: str) -> Trial:
    if accelerator == "edgetpu":
        delegate = edgetpu.load_delegate()
        if edgetpu.is_compiled(model):
            _exercise(InterpretedNetwork(model, delegate))
        return Trial()
    # A shader that fails to compile raises nothing: the outputs are simply wrong.
    on_gpu, gpu_s = _exercise(GpuNetwork(model))
    on_cpu, cpu_s = _exercise(InterpretedNetwork(model))
    if np.abs(on_gpu - on_cpu).mean() > _MAX_MEAN_DIFFERENCE_LEVELS:
        raise AcceleratorError(f"The GPU gives wrong scores for {model.card.name}", DRIVER_FIX)
    return Trial(speed_up=cpu_s / gpu_s)


def _main(accelerator: str, path: str) -> None:
    logging.getLogger("earmark").setLevel(logging.DEBUG)  # the adapter's name is in the native log
    try:
        trial = _try_here(load_model(Path(path)), accelerator)
    except EarmarkError as error:
        trial = Trial(error.cause, error.fix)
    print(_VERDICT_MARK + msgspec.json.encode(trial).decode(), flush=True)
    os._exit(0)  # some drivers crash on being unloaded


if __name__ == "__main__":
    _main(*sys.argv[1:])
