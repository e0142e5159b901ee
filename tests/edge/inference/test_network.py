from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from earmark.errors import ModelError
from earmark.inference.accelerators import open_network
from earmark.inference.network import InterpretedNetwork
from earmark.inference.store import load_model


def scores_of(network, windows):
    return np.stack([network.run(each) for each in windows])


def test_streams_that_take_turns_score_as_each_does_alone():
    model = load_model("general")
    shape = (4, 30, model.card.layout.window_frames, model.card.front_end.bands)
    streams = np.random.default_rng(0).integers(-60, 60, shape, np.int8)
    alone = [InterpretedNetwork(model) for _ in streams]
    shared = [open_network(model, "cpu") for _ in streams]
    assert len({id(each._graph) for each in shared}) == 1
    with ThreadPoolExecutor(len(streams)) as pool:
        found = list(pool.map(scores_of, shared, streams))
    assert np.array_equal(found, list(map(scores_of, alone, streams)))
    assert np.array_equal(shared[0].state(0), alone[0].state(0))
    assert not np.array_equal(shared[0].state(0), shared[1].state(0))


def test_an_interpreter_that_failed_is_not_shared_again(monkeypatch):
    def fail():
        raise RuntimeError("broken")

    model = load_model("general")
    window = np.zeros((model.card.layout.window_frames, model.card.front_end.bands), np.int8)
    failing = open_network(model, "cpu")
    monkeypatch.setattr(failing._graph._interpreter, "invoke", fail)
    with pytest.raises(ModelError, match="broken"):
        failing.run(window)
    expected = InterpretedNetwork(model).run(window)
    assert np.array_equal(open_network(model, "cpu").run(window), expected)
