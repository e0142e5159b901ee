import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from earmark.detectors.postprocess import PostProcessor, Timing
from earmark.inference.card import ClassRule
from helpers import SIGMOID

RATE_HZ, STEP = 16_000, 5_120
LEVEL = st.integers(-128, 127)
ROW = st.tuples(st.one_of(st.just(-128), LEVEL), LEVEL, LEVEL)


@st.composite
def rules(draw, early=False):
    hold, threshold = sorted(draw(st.floats(0.05, 0.95)) for _ in range(2))
    gap_s, duration_s = (draw(st.integers(0, 30)) / 20 for _ in range(2))
    early_threshold = draw(st.floats(0.05, 1)) if early else 1
    return ClassRule("a", threshold, hold, early_threshold, gap_s, duration_s)


def run(rows, rule, lags=(0,), end_sample=None):
    scores = np.array(rows, np.int8).reshape(-1, len(lags), 1, 3)
    post = PostProcessor({0: rule}, Timing(RATE_HZ, STEP, lags), SIGMOID)
    return post.finish(len(scores) * STEP if end_sample is None else end_sample, scores)


def in_floats(rows, rule):
    """The plain version: spans above the hold, joined, then kept if high and long enough."""
    step_s, tick_s, runs = STEP / RATE_HZ, 1 / RATE_HZ, []
    for step, (presence, start, end) in enumerate((np.array(rows).reshape(-1, 3) + 128) / 256):
        if presence < rule.hold_threshold:
            continue
        onset_s = (step + start) * step_s
        offset_s = max(onset_s + tick_s, (step + end) * step_s)
        last = runs[-1] if runs else None
        if last and (last[3] == step - 1 or onset_s - last[1] < rule.min_gap_s - 1e-9):
            last[1:] = offset_s, max(last[2], presence), step
        else:
            runs.append([onset_s, offset_s, presence, step])
    return [
        (onset_s, offset_s, peak)
        for onset_s, offset_s, peak, _ in runs
        if peak >= rule.threshold and offset_s - onset_s >= rule.min_duration_s - 1e-9
    ]


@given(st.lists(ROW, max_size=40), rules())
def test_integers_agree_with_floats(rows, rule):
    events = [u.to_event(RATE_HZ) for u in run(rows, rule) if u.offset_sample is not None]
    found = [(event.onset_s, event.offset_s, event.score) for event in events]
    np.testing.assert_allclose(found, in_floats(rows, rule), atol=1e-9)


@pytest.mark.slow
@given(
    st.lists(st.tuples(ROW, ROW, ROW), min_size=4, max_size=40),
    rules(True),
    st.integers(0, STEP - 1),
)
def test_each_start_has_one_end_and_events_keep_order(rows, rule, short_by):
    end_sample = (len(rows) - 3) * STEP - short_by
    updates = run(rows, rule, (0, 1, 3), end_sample)
    assert [u.offset_sample is None for u in updates] == [True, False] * (len(updates) // 2)
    times = [t for u in updates[1::2] for t in (u.onset_sample, u.offset_sample)]
    assert all(type(t) is int and 0 <= t <= end_sample for t in times)
    assert times == sorted(times)
    assert all(end.onset_sample < end.offset_sample for end in updates[1::2])


def test_boundaries_are_finer_than_a_step():
    _, end = run([(-128, 0, 0), (100, -64, 127), (100, -128, 0)], ClassRule("a"))
    assert (end.onset_sample, end.offset_sample) == (1.25 * STEP, 2.5 * STEP)


@pytest.mark.parametrize(("early_threshold", "step"), [(0.8, 0), (1, 3)])
def test_a_confident_first_look_brings_the_start_forward(early_threshold, step):
    rule = ClassRule("a", early_threshold=early_threshold)
    post = PostProcessor({0: rule}, Timing(RATE_HZ, STEP, (0, 3)), SIGMOID)
    loud = np.tile(np.int8([110, -128, 127]), (1, 2, 1, 1))
    assert [bool(post.push(loud)) for _ in range(5)].index(True) == step
