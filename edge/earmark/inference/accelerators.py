"""Chooses where a model runs."""

import logging
import os
from collections.abc import Callable
from pathlib import Path
from typing import get_args

from earmark.errors import AcceleratorError
from earmark.inference import edgetpu
from earmark.inference.network import InterpretedNetwork, Network
from earmark.inference.runtime import Accelerator
from earmark.inference.store import Model
from earmark.support.names import check_known

_log = logging.getLogger(__name__)

_DRIVER_VARIABLES = ("VK_DRIVER_FILES", "VK_ICD_FILENAMES")


def open_network(model: Model, accelerator: str) -> Network:
    """One that is asked for by name works or raises. `auto` falls back, and logs why."""
    check_known([accelerator], get_args(Accelerator), "an accelerator")
    if accelerator == "edgetpu":
        return _on_edgetpu(model)
    if accelerator == "gpu":
        return _on_gpu(model, only_if_better=False)
    if accelerator == "cpu":
        return InterpretedNetwork(_plain(model), take_turns=True)
    return _on_best(model)


def _on_best(model: Model) -> Network:
    # A trial takes a second or more, so only what might be there is tried.
    attempts: dict[str, Callable[[], Network]] = {}
    if edgetpu.is_compiled(model) or edgetpu.twin_of(model):
        attempts["Edge TPU"] = lambda: _on_edgetpu(model)
    if _may_have_gpu():
        attempts["GPU"] = lambda: _on_gpu(model, only_if_better=True)
    for title, attempt in attempts.items():
        try:
            return attempt()
        except AcceleratorError as error:
            _log.warning("Not using the %s: %s", title, error)
    return InterpretedNetwork(_plain(model), take_turns=True)


def _may_have_gpu() -> bool:
    if any(map(os.environ.get, _DRIVER_VARIABLES)):
        return True
    nodes = (*Path("/dev").glob("dri/renderD*"), *Path("/dev").glob("nvidia0"))
    folders = ("/usr/share/vulkan/icd.d", "/etc/vulkan/icd.d")
    has_driver = any(any(Path(folder).glob("*.json")) for folder in folders)
    return has_driver and any(os.access(node, os.W_OK) for node in nodes)


def _plain(model: Model) -> Model:
    plain = edgetpu.twin_of(model) if edgetpu.is_compiled(model) else model
    if plain is None:
        raise AcceleratorError(
            f"{model.path} is compiled for the Edge TPU, and runs nowhere else",
            "Use --accelerator edgetpu, or put the uncompiled model and its card beside it.",
        )
    return plain


def _on_gpu(model: Model, only_if_better: bool) -> Network:
    from earmark.inference.gpu import GpuNetwork
    from earmark.inference.trial import try_accelerator

    model = _plain(model)
    trial = try_accelerator(model, "gpu")
    adapter = trial.adapter or "an unknown adapter"
    if only_if_better and (trial.is_software or trial.speed_up < 1):
        why = "is a software adapter" if trial.is_software else "is slower than the CPU"
        raise AcceleratorError(f"{adapter} {why}", "--accelerator gpu uses it anyway.")
    network = GpuNetwork(model)
    _log.info("%s runs on the gpu, fully delegated to %s", model.card.name, adapter)
    return network


def _on_edgetpu(model: Model) -> Network:
    from earmark.inference import coral_versions
    from earmark.inference.trial import try_accelerator

    compiled = model if edgetpu.is_compiled(model) else edgetpu.twin_of(model)
    # Once this process holds the device, a child could not open it.
    if not edgetpu.load_delegate.cache_info().currsize:
        try:
            try_accelerator(compiled or model, "edgetpu")
        except AcceleratorError as error:
            if mismatch := coral_versions.mismatch():
                cause = f"{error.cause}, and {mismatch}"
                raise AcceleratorError(cause, f"{coral_versions.FIX} {error.fix}") from None
            raise
    if compiled is None:
        # The delegate would leave it on the CPU without a word.
        raise AcceleratorError(
            f"The model {model.card.name} is not compiled for the Edge TPU",
            f"Compile it with `earmark export --target edgetpu`. {edgetpu.SEE_DOCS}",
        )
    network = InterpretedNetwork(compiled, edgetpu.load_delegate())
    _log.info("%s runs on the edgetpu", model.card.name)
    return network
