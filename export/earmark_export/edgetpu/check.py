"""Holds each operator of a flatbuffer to the Edge TPU's documented limits."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from ai_edge_litert import schema_py_generated as schema

ON_CHIP_BYTES = 7_000_000

_CONVOLUTIONS = ("CONV_2D", "DEPTHWISE_CONV_2D")
_NO_FUSED_ACTIVATION = ("AVERAGE_POOL_2D", "MAX_POOL_2D", "CONCATENATION")
_ONE_DIMENSIONAL = ("SOFTMAX", "FULLY_CONNECTED")
_SUPPORTED = {
    *_CONVOLUTIONS,
    *_NO_FUSED_ACTIVATION,
    *_ONE_DIMENSIONAL,
    *("ADD", "MUL", "LOGISTIC", "TANH", "RELU", "RELU6", "PAD", "RESHAPE", "SLICE"),
    *("STRIDED_SLICE", "MEAN", "QUANTIZE"),
}


def _names(enumeration: type) -> dict[int, str]:
    return {value: name for name, value in vars(enumeration).items() if name.isupper()}


_OPERATORS, _TYPES = _names(schema.BuiltinOperator), _names(schema.TensorType)


def find_offenders(content: bytes) -> list[str]:
    """A line for each reason why an operator would fall back to the CPU."""
    model = schema.ModelT.InitFromPackedBuf(content, 0)
    graph = model.subgraphs[0]
    offenders = [] if len(model.subgraphs) == 1 else ["the model has control flow"]
    for number, operator in enumerate(graph.operators):
        code = model.operatorCodes[operator.opcodeIndex]
        kind = _OPERATORS.get(max(code.builtinCode, code.deprecatedBuiltinCode), "UNKNOWN")
        title = code.customCode.decode() if code.customCode else kind
        output = graph.tensors[operator.outputs[0]].name.decode()[-60:]
        faults = dict.fromkeys(_faults(model, operator, kind))
        offenders += [f"operator {number}, {title} ({output}): {fault}" for fault in faults]
    return offenders


def _faults(model: Any, operator: Any, kind: str) -> Iterator[str]:
    if kind not in _SUPPORTED:
        yield "is not supported"
        return
    tensors = model.subgraphs[0].tensors
    for index in (*operator.inputs, *operator.outputs):
        if index >= 0:
            yield from _tensor_faults(tensors[index], _constant(model, tensors[index]) is not None)

    options = operator.builtinOptions
    if kind in _CONVOLUTIONS and options.dilationHFactor != options.dilationWFactor:
        yield f"has unequal dilations, {options.dilationHFactor} and {options.dilationWFactor}"
    if kind in _NO_FUSED_ACTIVATION and options.fusedActivationFunction:
        yield "has a fused activation"
    if kind in _ONE_DIMENSIONAL and np.count_nonzero(tensors[operator.outputs[0]].shape > 1) > 1:
        yield "works on more than one dimension"
    if kind == "STRIDED_SLICE":
        strides = _constant(model, tensors[operator.inputs[3]])
        if strides is None or (np.frombuffer(strides, np.int32) != 1).any():
            yield "has a stride other than 1"


def _tensor_faults(tensor: Any, is_constant: bool) -> Iterator[str]:
    kind = _TYPES.get(tensor.type, "UNKNOWN")
    # Biases and shapes are constant 32-bit integers.
    if kind not in ("INT8", "UINT8") and not (is_constant and kind == "INT32"):
        yield f"has a {kind.lower()} tensor, not an 8-bit one"
    if is_constant:
        return
    if tensor.shapeSignature is not None and -1 in tensor.shapeSignature:
        yield "has a shape that is not static"
    if tensor.shape is not None and len(tensor.shape) > 3 and tensor.shape[:-3].prod() > 1:
        yield "has a batch above 1"


def _constant(model: Any, tensor: Any) -> bytes | None:
    data = model.buffers[tensor.buffer].data
    return None if data is None else bytes(data)


def port_names(content: bytes) -> tuple[list[bytes], list[bytes]]:
    """The names of the inputs and of the outputs, in their order."""
    graph = schema.ModelT.InitFromPackedBuf(content, 0).subgraphs[0]
    return (
        [graph.tensors[index].name for index in graph.inputs],
        [graph.tensors[index].name for index in graph.outputs],
    )
