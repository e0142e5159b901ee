"""Makes the causal YOHO take many steps in a call, for files, where nobody waits for a step.

Its weights are then read from memory once for all those steps. The arithmetic is the same integers.
"""

import hashlib
import math

import numpy as np
from msgspec.structs import replace

from earmark.errors import ModelError
from earmark.inference.network import InterpretedNetwork
from earmark.inference.store import Model

# The more steps, the more silence has to follow a short file.
STEPS, STEPS_FOR_LONG_FILES = 8, 32


def batched(
    model: Model, stepwise: InterpretedNetwork, steps: int = STEPS
) -> tuple[Model, InterpretedNetwork] | None:
    """None unless it gives exactly what `stepwise` does, step by step."""
    card, layout = model.card, model.card.layout
    if not layout.states or layout.steps_per_call != 1:
        return None
    batch_layout = replace(layout, window_frames=steps * layout.window_frames, steps_per_call=steps)
    try:
        batch_card = replace(card, layout=batch_layout)
        batch = Model(batch_card, _stretched(model, steps), model.path, model.second_stage)
        network = InterpretedNetwork(batch)
        shape = (2, steps, layout.window_frames, card.front_end.bands)
        # Noise from a hash, since importing numpy.random would add 1% to a ten-minute file.
        noise = hashlib.shake_128().digest(math.prod(shape))
        calls = np.frombuffer(noise, np.int8).reshape(shape) // 2
        same = all(
            np.array_equal(
                network.run(np.concatenate(x)), np.concatenate([stepwise.run(s) for s in x])
            )
            for x in calls
        )
    except (ImportError, ModelError, ValueError, AttributeError):
        return None
    return (batch, network) if same else None


def _stretched(model: Model, steps: int) -> bytes:
    """Only the input, the reshapes and the states' slices name a number of frames."""
    from ai_edge_litert import schema_py_generated as schema  # tflite-runtime lacks it

    content = bytearray(model.content)
    root = schema.Model.GetRootAs(content, 0)
    graph, buffers = root.Subgraphs(0), set()
    graph.Tensors(graph.Inputs(model.card.layout.features_input)).ShapeAsNumpy()[1] *= steps
    for operator in map(graph.Operators, range(graph.OperatorsLength())):
        code = root.OperatorCodes(operator.OpcodeIndex()).BuiltinCode()
        if code in (schema.BuiltinOperator.RESHAPE, schema.BuiltinOperator.STRIDED_SLICE):
            buffers.add(graph.Tensors(operator.Inputs(1)).Buffer())
    for buffer in buffers:
        root.Buffers(buffer).DataAsNumpy().view("<i4")[1] *= steps
    return bytes(content)
