"""Computes BirdNET's spectrograms with NumPy, since the runtime spends half of a window on them.

The graph frames the audio, windows it, keeps the real part of an FFT and sums that into mel bands.
All of that is linear, so one product of matrices does it. The constants come from the model's own
file, and the short cut is taken only if it gives what the graph does.
"""

import struct
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from earmark.inference.runtime import interpreter_module
from earmark.support.arrays import Floats
from earmark.support.native_log import native_output_hidden

_FRAMES = 511
_RANGE_FLOOR = 1e-6
# The power law magnifies rounding near zero, so the mean is what tells a wrong formula.
_MEAN_ERROR = 1e-4
_INPUTS_FIELD, _OUTPUTS_FIELD, _OPERATORS_FIELD = 6, 8, 10  # of a subgraph, in TFLite's schema


@dataclass(frozen=True)
class Spectrograms:
    """One for each size of FFT: its matrix of (samples, bands), and its exponent."""

    parts: list[tuple[Floats, float]]

    def __call__(self, samples: Floats) -> Floats:
        """As (1, bands, frames, parts)."""
        raised = samples - samples.min()
        scaled = (raised / (raised.max() + np.float32(_RANGE_FLOOR)) - 0.5) * 2
        planes = []
        for matrix, exponent in self.parts:
            hop = (len(scaled) - len(matrix)) // (_FRAMES - 1)
            frames = np.ascontiguousarray(sliding_window_view(scaled, len(matrix))[::hop])
            planes.append((np.square(frames @ matrix) ** np.float32(exponent)).T)
        return np.stack(planes, axis=-1)[None]


def without_front_end(content: bytes, window_samples: int) -> tuple[bytes, Spectrograms] | None:
    """The rest of the graph, and what makes its input. None for a model of any other form."""
    try:
        from ai_edge_litert import schema_py_generated as schema  # tflite-runtime lacks it

        root = schema.Model.GetRootAs(content, 0)
        graph, names = root.Subgraphs(0), {v: k for k, v in vars(schema.BuiltinOperator).items()}
        operators = [
            (names.get(root.OperatorCodes(each.OpcodeIndex()).BuiltinCode()), each)
            for each in map(graph.Operators, range(graph.OperatorsLength()))
        ]
        spectrograms, count = _read_front_end(root, operators)
        joint = operators[count - 1][1].Outputs(0)
        dropped = {each.Outputs(0) for _, each in operators[:count]} - {joint}
        is_needed = any(dropped & set(each.InputsAsNumpy()) for _, each in operators[count:])
        front = _cut(content, graph, _OUTPUTS_FIELD, joint, range(count))
        if is_needed or not _agrees(front, spectrograms, window_samples):
            return None
        del front
        return _cut(
            content, graph, _INPUTS_FIELD, joint, range(count, len(operators))
        ), spectrograms
    except (ImportError, LookupError, ValueError, RuntimeError, AttributeError):
        return None


def _read_front_end(root: Any, operators: list[tuple[str | None, Any]]) -> tuple[Spectrograms, int]:
    """Also gives the number of operators that it takes."""
    kinds = [kind for kind, _ in operators]

    def constant(index: int) -> Floats:
        tensor = root.Subgraphs(0).Tensors(operators[index][1].Inputs(1))
        return np.asarray(root.Buffers(tensor.Buffer()).DataAsNumpy().view("<f4"))

    parts, last = [], 0
    for fft in (index for index, kind in enumerate(kinds) if kind == "RFFT2D"):
        window, last = constant(fft - 2), kinds.index("POW", fft)
        bands = constant(kinds.index("FULLY_CONNECTED", fft)).reshape(-1, len(window) // 2 + 1)
        # Cosines are symmetric in time and frequency, so an FFT of the bands gives their sum.
        matrix = np.fft.fft(bands[::-1].astype(float), len(window)).real * window
        parts.append((np.ascontiguousarray(matrix.T, np.float32), constant(last).item()))
    if not parts:
        raise ValueError("it has no FFT")
    return Spectrograms(parts), kinds.index("CONCATENATION", last) + 1


def _cut(content: bytes, graph: Any, port_field: int, tensor: int, kept: range) -> bytes:
    """A copy with only the `kept` operators, and `tensor` as its first input or output."""
    table, edited = graph._tab, bytearray(content)
    struct.pack_into("<i", edited, table.Vector(table.Offset(port_field)), tensor)
    # A vector is its length and then its items, so it can begin later where it lies.
    field = table.Offset(_OPERATORS_FIELD)
    start = table.Vector(field) + 4 * (kept.start - 1)
    struct.pack_into("<I", edited, start, len(kept))
    struct.pack_into("<I", edited, table.Pos + field, start - table.Pos - field)
    return bytes(edited)


def _agrees(front: bytes, spectrograms: Spectrograms, window_samples: int) -> bool:
    samples = np.random.default_rng(0).normal(0, 0.1, window_samples).astype(np.float32)
    with native_output_hidden():
        interpreter = interpreter_module().Interpreter(model_content=front, num_threads=1)
        interpreter.allocate_tensors()
        interpreter.set_tensor(interpreter.get_input_details()[0]["index"], samples[None])
        interpreter.invoke()
    theirs = interpreter.get_tensor(interpreter.get_output_details()[0]["index"])
    ours = spectrograms(samples)
    return bool(ours.shape == theirs.shape and np.abs(ours - theirs).mean() < _MEAN_ERROR)
