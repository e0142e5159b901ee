from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import expit

from earmark.events import Event
from earmark_host.separation.activity.smoothing import by_evidence, by_median
from earmark_host.separation.spec import STEMS


@given(st.lists(st.floats(-8, 8), max_size=8), st.floats(0.1, 6))
def test_no_other_path_has_more_evidence(odds, switch_cost):
    def evidence(path):
        return np.dot(path, odds) - switch_cost * np.count_nonzero(np.diff(path))

    found = by_evidence(expit(np.array(odds)), switch_cost)
    best = max(map(evidence, product((0, 1), repeat=len(odds))))
    assert evidence(found) == pytest.approx(best, abs=1e-6)


def test_a_short_sure_gap_counts_and_a_long_doubtful_one_does_not():
    probabilities = np.repeat([1, 0, 1, 0.45, 1], [9, 2, 9, 9, 9]).astype("f")
    assert np.flatnonzero(~by_evidence(probabilities, 2.5)).tolist() == [9, 10]
    assert np.flatnonzero(~by_median(probabilities)).tolist() == list(range(20, 29))


def test_gaps_weigh_as_much_as_the_rest_within_limits():
    from earmark_host.training.activity import gap_weights

    targets = (np.arange(100)[:, None] < [0, 75, 100]).astype("f")
    assert gap_weights(targets).tolist() == [1, 3, 8]


def test_an_absent_stem_loses_its_events_too():
    from earmark_host.training.activity import AtTimesAbsent
    from earmark_host.training.soundtracks import Soundtrack

    class Full:
        credits = ()

        def draw(self, seed):
            return Soundtrack(np.ones((3, 4), "f"), [Event(stem, 0, 1) for stem in STEMS])

    tracks = [AtTimesAbsent(Full()).draw([number]) for number in range(100)]
    assert 10 < sum(len(track.events) < 3 for track in tracks) < 40
    for track in tracks:
        sounding = [stem for stem, own in zip(STEMS, track.stems, strict=True) if own.any()]
        assert [event.label for event in track.events] == sounding
