"""Finds the TFLite interpreter: LiteRT, or its forerunner tflite-runtime."""

from importlib import import_module
from importlib.util import find_spec
from typing import Any, Literal

import numpy as np

from earmark.errors import ModelError

Accelerator = Literal["auto", "cpu", "gpu", "edgetpu"]

_LITERT, _TFLITE_RUNTIME = "ai_edge_litert", "tflite_runtime"


def interpreter_module(for_edgetpu: bool = False) -> Any:
    # libedgetpu's builds are paired with tflite-runtime, so the Edge TPU tries that first.
    order = (_TFLITE_RUNTIME, _LITERT) if for_edgetpu else (_LITERT, _TFLITE_RUNTIME)
    package = next(filter(find_spec, order), None)
    if package is None:
        raise ModelError("No TFLite runtime is installed", "Run `pip install ai-edge-litert`.")
    if package == _TFLITE_RUNTIME and not np.__version__.startswith("1."):
        from importlib.metadata import version

        release = version("tflite-runtime")
        # TensorFlow 2.18 was the first to be built against NumPy 2.
        if tuple(map(int, release.split(".")[:2])) < (2, 18):
            raise ModelError(
                f"tflite-runtime {release} does not work with NumPy {np.__version__}",
                "Run `pip install 'numpy<2'`, or for a Coral `firmware_configs/install.sh coral`. "
                "With no Coral, ai-edge-litert can replace tflite-runtime.",
            )
    try:
        return import_module(f"{package}.interpreter")
    except ImportError as error:
        cause = f"{package} is installed but does not load: {error}"
        raise ModelError(cause, "Install it again, for this machine and Python.") from error
