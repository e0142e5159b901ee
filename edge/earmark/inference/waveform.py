"""A network that takes raw samples and gives a score for each class, in float or in integers."""

import threading
from collections.abc import Callable
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from earmark.errors import ModelError
from earmark.inference import birdnet_files
from earmark.inference.birdnet_front_end import without_front_end
from earmark.inference.runtime import interpreter_module
from earmark.support.arrays import Floats
from earmark.support.native_log import native_output_hidden

_FIX = "docs/classifiers.md says which models Earmark can run."
_SHAPING_OPERATORS = ("DEQUANTIZE", "QUANTIZE", "RESHAPE", "SQUEEZE")


class WaveformGraph:
    """What a file's graph says of itself, before any memory is given to it."""

    def __init__(self, content: bytes, name: str, threads: int = 1) -> None:
        try:
            with native_output_hidden():
                interpreter = interpreter_module().Interpreter(
                    model_content=content, num_threads=threads
                )
        except (ValueError, RuntimeError) as error:
            raise ModelError(f"The model {name} is damaged: {error}", "Copy it again.") from error
        self.interpreter: Any = interpreter
        self.inputs, self.outputs = (
            interpreter.get_input_details(),
            interpreter.get_output_details(),
        )

    @property
    def window_samples(self) -> int | None:
        """1 if any number will do. None unless its one input is a row of numbers."""
        if len(self.inputs) != 1:
            return None
        shape = self.inputs[0]["shape"].tolist()
        return int(np.prod(shape)) if sum(size > 1 for size in shape) <= 1 else None

    def output_of(self, classes: int) -> dict[str, Any] | None:
        return next((x for x in self.outputs if x["shape"][-1:].tolist() == [classes]), None)

    def ends_in_probabilities(self, classes: int) -> bool:
        # Both runtimes have this method, and no public one that lists the operators.
        makers = {i: op for op in self.interpreter._get_ops_details() for i in op["outputs"]}
        operator = makers.get((self.output_of(classes) or {}).get("index"))
        while operator and operator["op_name"] in _SHAPING_OPERATORS:
            operator = makers.get(operator["inputs"][0])
        return bool(operator and operator["op_name"] in ("LOGISTIC", "SOFTMAX"))


class WaveformNetwork:
    """It keeps nothing from one window to the next, so threads may share it."""

    def __init__(
        self, content: bytes, name: str, window_samples: int, classes: int, threads: int = 1
    ) -> None:
        graph = WaveformGraph(content, name, threads)
        output = graph.output_of(classes)
        if output is None or graph.window_samples not in (1, window_samples):
            cause = f"{name} does not turn {window_samples} samples into {classes} scores"
            raise ModelError(cause, f"Correct its card. {_FIX}")
        shape = graph.inputs[0]["shape"].tolist()
        if graph.window_samples == 1:
            shape[-1:] = [window_samples]
        self._prepare: Callable[[Floats], Floats] = lambda samples: samples.reshape(shape)
        is_like_birdnet = window_samples == birdnet_files.WINDOW_SAMPLES
        if is_like_birdnet and (cut := without_front_end(content, window_samples)):
            graph, self._prepare = WaveformGraph(cut[0], name, threads), cut[1]
        self._name, self._interpreter, self._lock = name, graph.interpreter, threading.Lock()
        self._input, self._output, self._classes = graph.inputs[0], output, classes
        needed = self._prepare(np.zeros(window_samples, np.float32)).shape
        try:
            with native_output_hidden():
                if list(needed) != self._input["shape"].tolist():
                    self._interpreter.resize_tensor_input(self._input["index"], needed)
                self._interpreter.allocate_tensors()
        except (ValueError, RuntimeError, IndexError) as error:
            raise ModelError(f"The runtime cannot load the model {name}: {error}", _FIX) from error

    def run(self, samples: Floats) -> Floats:
        """Of a model that scores several frames in a window, each class's highest."""
        values, kind = self._prepare(samples), self._input["dtype"]
        if np.issubdtype(kind, np.integer):
            limits, (scale, zero_point) = np.iinfo(kind), self._input["quantization"]
            levels = np.rint(values / (scale or 1 / limits.max)) + zero_point
            values = levels.clip(limits.min, limits.max)
        with self._lock:
            try:
                self._interpreter.set_tensor(self._input["index"], values.astype(kind, copy=False))
                self._interpreter.invoke()
            except (ValueError, RuntimeError) as error:
                raise ModelError(f"Inference with {self._name} failed: {error}", _FIX) from error
            output = self._interpreter.get_tensor(self._output["index"]).astype(np.float32)
        scale, zero_point = self._output["quantization"]
        scores = output.reshape(-1, self._classes).max(axis=0, initial=-np.inf)
        return np.asarray((scores - zero_point) * (scale or 1), np.float32)


_SHARED: WeakValueDictionary[tuple[str, int, int], WaveformNetwork] = WeakValueDictionary()


def shared_network(
    content: bytes, sha256: str, name: str, window_samples: int, classes: int
) -> WaveformNetwork:
    """One for all the inputs, since each copy of BirdNET takes over 100 MB."""
    key = (sha256, window_samples, classes)
    network = _SHARED.get(key) or WaveformNetwork(content, name, window_samples, classes)
    _SHARED[key] = network
    return network
