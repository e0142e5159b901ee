import numpy as np
import pytest

from bench.wild_clips import WildClip
from earmark.events import Event
from recipes.general.rules import Curve, alert_threshold, curve_of, thresholds_within

STEPS = np.arange(13)  # the thresholds from 0.3 to 0.97


def clip(label, maybe=(), length_s=1):
    return WildClip(np.zeros(16_000 * length_s, "f"), label, frozenset(maybe))


def test_a_curve_counts_a_places_false_alerts_by_their_root_and_a_near_miss_in_part():
    clips = [clip("dog"), clip("dog"), clip("other"), clip("none", (), 900), clip("none", ["dog"])]
    bark = [Event("dog", 0, 1)]
    low, high = [bark, 2 * bark, bark, 4 * bark, bark], [bark, [], [], [Event("horn", 0, 1)], bark]
    curve = curve_of(clips, [low, high], "dog")
    assert curve.recall.tolist() == [1, 0.5]
    assert curve.false_per_hour == pytest.approx([2.25 / 0.25, 0])


def test_a_threshold_rises_only_while_that_spares_more_than_it_misses():
    curve = Curve(1 - 0.04 * STEPS, np.maximum(0, 0.1 * (6 - STEPS)))
    assert alert_threshold("dog", curve) == 0.8
    assert alert_threshold("siren", curve) == 0.3


@pytest.mark.parametrize(("false_per_hour", "unbound"), [(0 * STEPS, 0.3), (12 - STEPS, 0.97)])
def test_a_smoke_alarms_threshold_follows_no_curve(false_per_hour, unbound):
    curve = Curve(1 - 0.03 * STEPS, false_per_hour)
    assert [alert_threshold(x, curve) for x in ("dog", "smoke_alarm")] == [unbound, 0.8]


def test_false_alerts_that_no_threshold_stops_do_not_raise_it():
    curve = Curve(1 - 0.03 * STEPS, 5 + np.maximum(0, 0.1 * (6 - STEPS)))
    assert alert_threshold("dog", curve) == 0.8


def test_the_price_rises_until_a_group_keeps_to_its_budget_but_not_for_ever():
    steep, gentle = (np.maximum(0, fall * (6 - STEPS)) for fall in (0.04, 0.01))
    curves = {"dog": Curve(1 - 0.03 * STEPS, steep), "horn": Curve(1 - 0.03 * STEPS, gentle)}
    assert thresholds_within(1, curves) == {"dog": 0.3, "horn": 0.3}
    assert thresholds_within(0.1, curves)["dog"] >= 0.75
    assert thresholds_within(0, curves)["horn"] == 0.3


def test_no_false_alerts_push_an_alarms_threshold_out_of_reach():
    curve = Curve(1 - 0.03 * STEPS, 12.0 - STEPS)
    assert (alert_threshold("dog", curve), alert_threshold("alarm", curve)) == (0.97, 0.8)


def test_no_price_makes_a_class_all_but_deaf():
    assert alert_threshold("gunshot", Curve(1 - 0.08 * STEPS, 12.0 - STEPS)) == 0.85


def test_a_price_above_the_fair_one_is_paid_only_if_it_keeps_to_the_budget():
    curves = {"dog": Curve(1 - 0.03 * STEPS, 0.1 + np.maximum(0, 0.013 * (6 - STEPS)))}
    assert thresholds_within(0.12, curves)["dog"] >= 0.75
    assert thresholds_within(0.09, curves)["dog"] == 0.3
