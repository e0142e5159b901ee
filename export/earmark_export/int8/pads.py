"""Lets the CPU runtime fold every padding into the convolution that follows it.

XNNPACK does so only where one operator reads the padded tensor. A padding that it has to carry out
is slow when there are few channels: that of the frames takes a quarter of `general`'s time.
"""

import copy

import flatbuffers
from ai_edge_litert import schema_py_generated as schema


def with_unshared_pads(content: bytes) -> bytes:
    """The same network, in which each reader of a padding has a copy of its own."""
    model = schema.ModelT.InitFromPackedBuf(content)
    (graph,) = model.subgraphs
    unread: dict[int, schema.OperatorT] = {}  # paddings, by their output
    read: dict[int, schema.OperatorT] = {}
    operators = []
    for operator in graph.operators:
        source = int(operator.inputs[0])
        if source in unread:
            read[source] = unread.pop(source)
        elif source in read:
            pad, tensor = copy.copy(read[source]), copy.copy(graph.tensors[source])
            pad.outputs = [len(graph.tensors)]
            tensor.name += b"_%d" % len(graph.tensors)
            graph.tensors.append(tensor)
            operators.append(pad)
            operator.inputs = [*pad.outputs, *operator.inputs[1:]]
        if model.operatorCodes[operator.opcodeIndex].builtinCode == schema.BuiltinOperator.PAD:
            unread[int(operator.outputs[0])] = operator
        operators.append(operator)
    if len(operators) == len(graph.operators):
        return content
    graph.operators = operators
    return packed(model)


def packed(model: schema.ModelT) -> bytes:
    builder = flatbuffers.Builder()
    builder.Finish(model.Pack(builder), b"TFL3")
    return bytes(builder.Output())
