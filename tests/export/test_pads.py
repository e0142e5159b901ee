from collections import Counter

import keras
import numpy as np
import pytest
from ai_edge_litert import schema_py_generated as schema
from ai_edge_litert.interpreter import Interpreter

from earmark.inference.store import load_model
from earmark_export.int8.pads import with_unshared_pads
from earmark_export.int8.second_stage import quantize_second_stage

GENERAL = load_model("general")


def most_readers_of_a_pad(content):
    model = schema.ModelT.InitFromPackedBuf(content)
    operators = model.subgraphs[0].operators
    readers = Counter(int(index) for op in operators for index in op.inputs)
    return max(
        readers[int(op.outputs[0])]
        for op in operators
        if model.operatorCodes[op.opcodeIndex].builtinCode == schema.BuiltinOperator.PAD
    )


def output_of(content, window):
    interpreter = Interpreter(model_content=content)
    (output,) = interpreter.get_signature_runner()(window=window).values()
    return output.tolist()


def test_each_reader_gets_its_own_pad_and_no_output_changes():
    keras.utils.set_random_seed(0)
    rng, features = np.random.default_rng(0), keras.Input((8, 6, 1))
    padded = keras.layers.ZeroPadding2D(((2, 0), (1, 1)))(features)
    gated = keras.layers.Conv2D(2, 3)(padded) * keras.layers.Conv2D(2, 3)(padded)
    network = keras.Model(features, gated)
    shared = quantize_second_stage(network, rng.normal(size=(4, 8, 6)).astype("f"))
    unshared = with_unshared_pads(shared)
    assert (most_readers_of_a_pad(shared), most_readers_of_a_pad(unshared)) == (2, 1)
    windows = [rng.integers(-128, top, (1, 8, 6, 1), np.int8) for top in (-60, 0, 60, 127)]
    outputs = [output_of(shared, window) for window in windows]
    assert len(np.unique(outputs, axis=0)) > 1
    assert [output_of(unshared, window) for window in windows] == outputs


def test_a_model_that_shares_none_keeps_its_bytes():
    content = load_model("music-loudness").content
    assert with_unshared_pads(content) == content


@pytest.mark.parametrize(
    "content",
    [GENERAL.content, GENERAL.second_stage],
    ids=["first stage", "second stage"],
)
def test_the_shipped_model_shares_none(content):
    assert most_readers_of_a_pad(content) == 1
