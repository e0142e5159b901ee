from itertools import groupby

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from earmark.detectors.majority import MajorityVote
from earmark.detectors.postprocess import Timing
from earmark.inference.card import ClassRule

LAG, STEP = 3, 10
RUNS = st.lists(st.tuples(st.integers(0, 2), st.integers(1, 12)), max_size=12)


def spans(votes, window, hold_s=0.0, cut=0, columns=(0, 1)):
    rules = [ClassRule(label, min_gap_s=hold_s, min_duration_s=hold_s) for label in "ab"]
    vote = MajorityVote(rules, columns, Timing(STEP, STEP, (LAG,)), window)
    logits = np.eye(3, dtype=np.int8)[[0] * LAG + votes + [1] * 7]
    cut = min(cut, len(votes))
    updates = vote.push(logits[:cut]) + vote.finish(len(votes) * STEP, logits[cut:])
    assert [u.offset_sample is None for u in updates] == [True, False] * (len(updates) // 2)
    return [(u.label, u.onset_sample // STEP, u.offset_sample // STEP) for u in updates[1::2]]


@given(RUNS, st.sampled_from([1, 5, 9]), st.integers(0, 50))
def test_it_equals_a_plain_sliding_majority(runs, window, cut):
    votes, smoothed = [column for column, length in runs for _ in range(length)], [2]
    for frame in range(len(votes)):
        around = votes[max(0, frame - window // 2) : frame + window // 2 + 1]
        smoothed.append(max((smoothed[-1], 0, 1, 2), key=around.count))
    expected, start = [], 0
    for column, run in groupby(smoothed[1:]):
        stop = start + len(list(run))
        expected += [("ab"[column], start, stop)] if column < 2 else []
        start = stop
    assert spans(votes, window, cut=cut) == expected


def test_a_brief_lead_is_absorbed_and_a_long_one_is_backdated():
    votes = [0] * 8 + [1] * 2 + [0] * 4 + [1] * 6
    assert spans(votes, 1, hold_s=3) == [("a", 0, 14), ("b", 14, 20)]
    assert spans(votes, 1, hold_s=3, columns=[0]) == [("a", 0, 14)]
