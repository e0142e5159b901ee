"""An int8 network that carries its own state from call to call."""

import ctypes
import threading
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol
from weakref import WeakValueDictionary

import numpy as np

from earmark.errors import ModelError
from earmark.inference.card import Layout
from earmark.inference.quantization import Quantization
from earmark.inference.runtime import interpreter_module
from earmark.inference.store import Model
from earmark.support.arrays import Int8s
from earmark.support.native_log import native_output_hidden

Tensor = dict[str, Any]  # as the interpreter describes one

EXPORT_FIX = "Export the model again with `earmark export`."


@dataclass(frozen=True)
class Ports:
    """A model's inputs and outputs, checked against its card."""

    features: Tensor
    scores: Tensor
    states: list[tuple[Tensor, Tensor]]

    @property
    def input_quantization(self) -> Quantization:
        return Quantization(*self.features["quantization"])

    @property
    def output_quantization(self) -> Quantization:
        return Quantization(*self.scores["quantization"])

    @property
    def output_shape(self) -> tuple[int, ...]:
        return tuple(self.scores["shape"][1:])


class Network(Protocol):
    """A loaded int8 model, on whichever accelerator."""

    accelerator: str
    ports: Ports

    def reset(self) -> None:
        """Forget all that was heard."""

    def run(self, features: Int8s) -> Int8s:
        """The scores, without the batch axis, for one window of (frames, bands)."""

    def state(self, number: int) -> Int8s:
        """One of the card's states, as the last call left it."""


def load_interpreter(name: str, content: bytes, delegates: Sequence[object] = ()) -> Any:
    try:
        with native_output_hidden():
            interpreter = interpreter_module(for_edgetpu=bool(delegates)).Interpreter(
                model_content=content, experimental_delegates=list(delegates), num_threads=1
            )
            interpreter.allocate_tensors()
    except (ValueError, RuntimeError) as error:
        raise ModelError(
            f"The runtime cannot load the model {name}: {error}", EXPORT_FIX
        ) from error
    return interpreter


def open_interpreter(model: Model, delegates: Sequence[object] = ()) -> tuple[Any, Ports]:
    name, layout = model.card.name, model.card.layout
    interpreter = load_interpreter(name, model.content, delegates)
    inputs, outputs = interpreter.get_input_details(), interpreter.get_output_details()
    try:
        ports = Ports(
            inputs[layout.features_input],
            outputs[layout.scores_output],
            [(inputs[source], outputs[result]) for source, result in layout.states],
        )
    except IndexError:
        raise ModelError(f"The card of {name} names tensors that it lacks", EXPORT_FIX) from None
    if (
        any(tensor["dtype"].__name__ != "int8" for tensor in inputs + outputs)
        or len(inputs) != 1 + len(ports.states)
        or list(ports.features["shape"]) != [1, layout.window_frames, model.card.front_end.bands, 1]
        or any(
            list(old["shape"]) != list(new["shape"])
            or old["quantization"] != new["quantization"]
            or -1 in new["shape_signature"]
            for old, new in ports.states
        )
    ):
        raise ModelError(
            f"The tensors of {name} are not int8 as its card lays them out", EXPORT_FIX
        )
    return interpreter, ports


class _Graph:
    """One interpreter. It holds a stream's state only during a call, so streams can take turns."""

    def __init__(self, model: Model, delegates: Sequence[object]) -> None:
        self._interpreter, self.ports = open_interpreter(model, delegates)
        self._content, self._lock = model.content, threading.Lock()
        # These give views of the runtime's own memory, which must not be held across a call.
        self._features = self._interpreter.tensor(self.ports.features["index"])
        self._scores = self._interpreter.tensor(self.ports.scores["index"])
        self._find_states()

    def run(self, features: Int8s, states: Sequence[bytearray]) -> Int8s:
        """Return the scores, and leave the next states in `states`."""
        with self._lock:
            self._features()[0, :, :, 0] = features
            for memory, state in zip(self._old_states, states, strict=True):
                memory[:] = state
            self._interpreter.invoke()
            scores = self._scores()
            # Asking for every state's view on every call would cost as much as the network. They
            # share an arena with the scores, so they stay put as long as those do.
            if _address(scores) != self._scores_address:
                self._find_states()
            for memory, state in zip(self._new_states, states, strict=True):
                state[:] = memory
            copied: Int8s = scores[0].copy()
            del scores  # the next caller may not invoke while a view is alive
            return copied

    def _find_states(self) -> None:
        self._scores_address = _address(self._scores())
        self._old_states = [self._memory(old) for old, _ in self.ports.states]
        self._new_states = [self._memory(new) for _, new in self.ports.states]

    def _memory(self, tensor: Tensor) -> memoryview:
        view = self._interpreter.tensor(tensor["index"])()
        return memoryview((ctypes.c_int8 * view.size).from_address(_address(view))).cast("B")


# By the id of a model's bytes, which its graph keeps alive.
_SHARED: WeakValueDictionary[tuple[int, Layout], _Graph] = WeakValueDictionary()


class InterpretedNetwork:
    """On one CPU thread, or on the Edge TPU if it is given that delegate.

    Those of one loaded model that `take_turns` share an interpreter, which saves 3 MB for each.
    """

    def __init__(
        self, model: Model, edgetpu_delegate: object | None = None, take_turns: bool = False
    ) -> None:
        self.accelerator = "cpu" if edgetpu_delegate is None else "edgetpu"
        self._key = (id(model.content), model.card.layout)
        if take_turns:
            self._graph = _SHARED[self._key] = _SHARED.get(self._key) or _Graph(model, [])
        else:
            self._graph = _Graph(model, [] if edgetpu_delegate is None else [edgetpu_delegate])
        self.ports = self._graph.ports
        self.reset()

    def reset(self) -> None:
        self._states = [
            bytearray(np.full(tensor["shape"], tensor["quantization"][1], np.int8).tobytes())
            for tensor, _ in self.ports.states
        ]

    def run(self, features: Int8s) -> Int8s:
        try:
            return self._graph.run(features, self._states)
        except RuntimeError as error:
            _SHARED.pop(self._key, None)  # so that the model is loaded afresh
            raise ModelError(
                f"Inference on the {self.accelerator} failed: {error}",
                "If it is an Edge TPU, check its cable and power. Then start Earmark again.",
            ) from error

    def state(self, number: int) -> Int8s:
        shape = self.ports.states[number][0]["shape"]
        return np.frombuffer(self._states[number], np.int8).reshape(shape).copy()


def _address(view: Int8s) -> int:
    """As `view.ctypes.data`, which takes several times as long."""
    return ctypes.addressof(ctypes.c_int8.from_buffer(view.data))
