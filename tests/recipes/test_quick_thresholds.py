import pytest
from msgspec.structs import replace

from bench.live import URGENT, Cue
from bench.vehicle import computed_delays_s
from earmark.config.loading import load_config
from earmark.detectors.base import BuildOptions
from earmark.detectors.loading import load_detectors
from earmark.inference.store import load_model
from recipes.quick.thresholds import Outcome, StaggeredHearing, as_one_stream, choose, delays_s

_OUTCOMES = {
    "siren": [Outcome(0.2, (0.9,), 8), Outcome(0.5, (0.5,), 3), Outcome(0.9, (0.1,), 1)],
    "horn": [Outcome(0.2, (0.8,), 7), Outcome(0.5, (0.8,), 4), Outcome(0.9, (0.6,), 1)],
}


@pytest.mark.parametrize(
    ("budget", "siren", "horn"), [(20, 0.2, 0.5), (9, 0.2, 0.9), (8, 0.5, 0.5), (4, 0.5, 0.9)]
)
def test_the_budget_goes_where_it_gains_most(budget, siren, horn):
    assert [x.threshold for x in choose(_OUTCOMES, budget).values()] == [siren, horn]


def test_no_budget_makes_a_siren_slow():
    assert [x.threshold for x in choose(_OUTCOMES, 1).values()] == [0.5, 0.9]


def test_a_siren_comes_before_a_slightly_greater_gain_in_another_class():
    horn, siren = ([Outcome(0.2, (gain,), 1), Outcome(0.5, (0,), 0)] for gain in (0.5, 0.4))
    assert choose({"horn": horn, "siren": siren}, 1) == {"horn": horn[1], "siren": siren[0]}


@pytest.mark.parametrize("threshold", [0.2, 0.8])
def test_kept_scores_give_the_delays_of_a_running_detector(scene, threshold):
    spans = {
        "siren": (0, 8, 1.5),
        "horn": (8, 12, 1.1),
        "alarm": (12, 17, 1),
        "glass_break": (0, 1, 0),
    }
    cues = [Cue(x, scene[a * 16_000 : b * 16_000], lead_s) for x, (a, b, lead_s) in spans.items()]
    model, rules = load_model("general-quick"), dict(load_config("vehicle").rules)
    rules |= {x: replace(rules[x], threshold=threshold, early_threshold=threshold) for x in URGENT}
    (detector,) = load_detectors([model], BuildOptions(URGENT, "cpu"), rules)
    (starts,) = StaggeredHearing(model, [as_one_stream(cues)]).starts(threshold)
    kept = dict(delays_s(cues, starts))
    assert list(kept) == ["siren", "horn", "alarm"]
    assert kept == pytest.approx(dict(computed_delays_s(detector, cues)))
