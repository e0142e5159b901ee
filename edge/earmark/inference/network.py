"""An int8 network that carries its own state from call to call."""

import ctypes
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from earmark.errors import ModelError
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


class InterpretedNetwork:
    """On one CPU thread, or on the Edge TPU if it is given that delegate."""

    def __init__(self, model: Model, edgetpu_delegate: object | None = None) -> None:
        self.accelerator = "cpu" if edgetpu_delegate is None else "edgetpu"
        delegates = [] if edgetpu_delegate is None else [edgetpu_delegate]
        self._interpreter, self.ports = open_interpreter(model, delegates)
        # These give views of the runtime's own memory, which must not be held across a call.
        self._features = self._interpreter.tensor(self.ports.features["index"])
        self._scores = self._interpreter.tensor(self.ports.scores["index"])
        self._scores_address = 0
        self._states: list[tuple[memoryview, memoryview]] = []
        self.reset()

    def reset(self) -> None:
        for tensor, _ in self.ports.states:
            self._interpreter.tensor(tensor["index"])().fill(tensor["quantization"][1])

    def run(self, features: Int8s) -> Int8s:
        self._features()[0, :, :, 0] = features
        try:
            self._interpreter.invoke()
        except RuntimeError as error:
            raise ModelError(
                f"Inference on the {self.accelerator} failed: {error}",
                "If it is an Edge TPU, check its cable and power. Then start Earmark again.",
            ) from error
        scores = self._scores()
        # Asking for every state's view on every call would cost as much as the network. They
        # share an arena with the scores, so they stay put as long as those do.
        if (address := _address(scores)) != self._scores_address:
            self._scores_address = address
            self._states = [
                (self._memory(old), self._memory(new)) for old, new in self.ports.states
            ]
        for old_state, new_state in self._states:
            old_state[:] = new_state
        copied: Int8s = scores[0].copy()
        return copied

    def state(self, number: int) -> Int8s:
        copied: Int8s = self._interpreter.get_tensor(self.ports.states[number][0]["index"])
        return copied

    def _memory(self, tensor: Tensor) -> memoryview:
        view = self._interpreter.tensor(tensor["index"])()
        return memoryview((ctypes.c_int8 * view.size).from_address(_address(view))).cast("B")


def _address(view: Int8s) -> int:
    """As `view.ctypes.data`, which takes several times as long."""
    return ctypes.addressof(ctypes.c_int8.from_buffer(view.data))
