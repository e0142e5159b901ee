from types import SimpleNamespace

import msgspec
import numpy as np
import pytest
from msgspec.structs import replace

from earmark.config.schema import RuleConfig
from earmark.detectors.base import BuildOptions
from earmark.detectors.loading import load_detectors
from earmark.errors import ModelError
from earmark.inference.card import SecondStage, SecondStageClass
from earmark.inference.quantization import Quantization
from earmark.inference.revising import RevisedNetwork
from earmark.inference.second_stage import SecondNetwork, SecondOpinion
from earmark.inference.store import Model, load_model
from helpers import copy_model

LEVELS = Quantization(0.1, 0)
SIREN = 2


def revised(siren_scores, second_log_odds, say=1.0):
    """The sirens' scores, and the last frame of each window that the second stage was shown."""
    card, shown, given = load_model("general").card, [], iter(siren_scores)

    def run(_):
        scores = np.full((1, 3, len(card.classes), 3), -128, np.int8)
        scores[:, :, SIREN] = scores[:, :, 0] = round(256 * next(given)) - 128
        return scores.reshape(1, -1)

    def log_odds(window):
        shown.append(window[-1, 0])
        return np.array([second_log_odds])

    first = SimpleNamespace(run=run, reset=lambda: None, ports=None, accelerator="cpu")
    second = SimpleNamespace(log_odds=log_odds, input_quantization=Quantization(0.05, 0))
    stage = SecondStage(1, 96, (SecondStageClass(SIREN, 0.5, 1, 0, say),))
    network = RevisedNetwork(card, first, [SecondOpinion(card, stage, LEVELS, second)])
    steps = [network.run(np.full((32, 104), -n, np.int8)) for n in range(len(siren_scores))]
    scores = (np.reshape(steps, (-1, 3, len(card.classes), 3)).astype(int) + 128) / 256
    assert np.array_equal(scores[:, :, 0, 0], scores[:, :, SIREN, 1]), "Only presence may change"
    return scores[:, -1, SIREN, 0].round(2).tolist(), shown


def test_it_raises_or_lowers_a_candidate_and_leaves_its_edges_sharp():
    assert revised([0, 0.5, 0.5, 0.11, 0], 2) == ([0, 0.88, 0.88, 0.28, 0], [-2, -6])
    assert revised([0.5], -2)[0] == [0.12]
    assert revised([0.5], -2, say=0.5)[0] == [0.27]
    assert revised([0.09] * 5, 3) == ([0.09] * 5, [])


@pytest.fixture
def looks(monkeypatch):
    seen, real = [], SecondNetwork.log_odds
    monkeypatch.setattr(SecondNetwork, "log_odds", lambda *x: seen.append(real(*x)) or seen[-1])
    return seen


def heard(model, samples, rules=None, **options):
    (detector,) = load_detectors([model], BuildOptions(accelerator="cpu", **options), rules)
    return detector.push(samples) + detector.finish()


@pytest.mark.slow
def test_generals_knows_the_siren_and_the_alarm_and_a_rule_can_skip_it(scene, looks):
    model = load_model("general")
    both = heard(model, scene)
    labels = [model.card.labels[each.column] for each in model.card.second_stage.classes]
    highest = dict(zip(labels, np.max(looks, axis=0), strict=True))
    assert min(highest["siren"], highest["alarm"]) > -3 > highest["frog"]
    assert heard(model, scene, whole_files=True) == both
    assert heard(model, scene, classes=["alarm"]) == [x for x in both if x.label == "alarm"]

    looks.clear()
    alone = Model(replace(model.card, second_stage=msgspec.UNSET), model.content)
    assert heard(model, scene, {"*": RuleConfig(second_stage=0)}) == heard(alone, scene) != both
    heard(model, scene, classes=["bird"])
    assert looks == []


MORE_THAN_ITS_OUTPUTS = [
    {"column": column, "first_weight": 1, "second_weight": 1, "bias": 0} for column in range(20)
]


@pytest.mark.parametrize(
    "change", [{"size_bytes": 1_000}, {"window_frames": 64}, {"classes": MORE_THAN_ITS_OUTPUTS}]
)
def test_a_card_that_describes_another_second_stage(tmp_path, change):
    path = copy_model(tmp_path, change=lambda card: card["second_stage"].update(change))
    with pytest.raises(ModelError, match="Export the model again"):
        load_detectors([load_model(path)], BuildOptions(accelerator="cpu"))


def test_a_failure_of_the_runtime_is_a_model_error(monkeypatch):
    def fail():
        raise RuntimeError("out of memory")

    model = load_model("general")
    stage = model.card.second_stage
    network = SecondNetwork(model, stage)
    monkeypatch.setattr(network._interpreter, "invoke", fail)
    with pytest.raises(ModelError, match="second stage failed: out of memory"):
        network.log_odds(np.zeros((stage.window_frames, model.card.front_end.bands), np.int8))
