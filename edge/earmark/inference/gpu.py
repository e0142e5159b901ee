"""Runs a network on the GPU, through LiteRT's CompiledModel and its WebGPU accelerator."""

import weakref
from typing import Any

import numpy as np

from earmark.errors import AcceleratorError
from earmark.inference.network import Tensor, open_interpreter
from earmark.inference.store import Model
from earmark.support.arrays import Int8s
from earmark.support.native_log import native_output_hidden

DRIVER_FIX = (
    "Install a Vulkan driver for the GPU (mesa-vulkan-drivers, or the vendor's) and join the "
    "group `render`, or use --accelerator cpu."
)


class GpuNetwork:
    """A `Network` on LiteRT's GPU accelerator."""

    accelerator = "gpu"

    def __init__(self, model: Model) -> None:
        _, self.ports = open_interpreter(model)
        weakref.finalize(self, _release, vars(self))  # at exit, `__del__` would come too late
        with native_output_hidden():
            self._compiled = compiled = _compile(model)
            (signature,) = compiled.get_signature_list()
            self._inputs = compiled.create_input_buffers(0)
            self._outputs = compiled.create_output_buffers(0)
            names = compiled.get_signature_list()[signature]
            sources = _places(names["inputs"], compiled.get_input_tensor_details(signature))
            results = _places(names["outputs"], compiled.get_output_tensor_details(signature))
        self._features = sources[self.ports.features["name"]]
        self._scores = results[self.ports.scores["name"]]
        self._states = [(sources[a["name"]], results[b["name"]], a) for a, b in self.ports.states]
        with native_output_hidden():  # the first call logs too
            self.reset()
            self.run(np.zeros(self.ports.features["shape"], np.int8))
        self.reset()

    def reset(self) -> None:
        for source, _, tensor in self._states:
            zeros = np.full(tensor["shape"], tensor["quantization"][1], np.int8)
            self._inputs[source].write(zeros)

    def run(self, features: Int8s) -> Int8s:
        compiled, inputs, outputs = self._compiled, self._inputs, self._outputs
        inputs[self._features].write(features)
        try:
            # LiteRT keeps int8 tensors on the host, so each state is a trip to the GPU and back.
            compiled.run_by_index(0, inputs, outputs)
            for source, result, tensor in self._states:
                inputs[source].write(_read(outputs[result], tensor))
            scores: Int8s = _read(outputs[self._scores], self.ports.scores)[0]
        except RuntimeError as error:
            raise AcceleratorError("Inference on the GPU failed", DRIVER_FIX) from error
        return scores

    def state(self, number: int) -> Int8s:
        source, _, tensor = self._states[number]
        return _read(self._inputs[source], tensor)


def _compile(model: Model) -> Any:
    try:
        from ai_edge_litert.compiled_model import CompiledModel
        from ai_edge_litert.hardware_accelerator import HardwareAccelerator
        from ai_edge_litert.options import GpuOptions, Options
    except ImportError as error:
        fix = "Run `pip install --upgrade ai-edge-litert`, or use --accelerator cpu."
        raise AcceleratorError("The installed runtime has no GPU support", fix) from error
    options = Options(HardwareAccelerator.GPU, gpu_options=GpuOptions(enforce_f32=True))
    try:
        compiled = CompiledModel.from_buffer(model.content, options=options)
    except RuntimeError:
        cause = f"No Vulkan adapter was found that can run {model.card.name}"
        raise AcceleratorError(cause, DRIVER_FIX) from None
    if not compiled.is_fully_accelerated():
        raise AcceleratorError(f"The GPU runs only part of {model.card.name}", DRIVER_FIX)
    return compiled


def _release(parts: dict[str, Any]) -> None:
    with native_output_hidden():  # LiteRT logs as it lets go, too
        parts.clear()


def _places(keys: list[str], details: dict[str, Tensor]) -> dict[str, int]:
    """Each tensor's place among the signature's buffers, by the tensor's own name."""
    return {details[key]["name"]: place for place, key in enumerate(keys)}


def _read(buffer: Any, tensor: Tensor) -> Int8s:
    values: Int8s = buffer.read(int(tensor["shape"].prod()), np.int8)
    return values.reshape(tensor["shape"])
