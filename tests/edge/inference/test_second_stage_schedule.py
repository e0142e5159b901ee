import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from earmark.inference.second_stage_schedule import MOST_LOOKS_IN_A_ROW, STEPS_PER_LOOK, Schedule


def followed(firsts, seconds=None):
    """The steps with a look, and each step's opinion. None is a step with no candidate."""
    looks, steps, opinions = Schedule(), [], []

    def look():
        steps.append(len(opinions))
        return np.array([seconds[len(opinions)] if seconds else 0.0])

    for step, first in enumerate(firsts):
        opinions.append(None if first is None else looks.opinions(step, {0: first}, look).get(0))
    return steps, opinions


def test_a_candidate_is_looked_at_when_it_begins_grows_or_goes_on():
    assert followed([None, *[0] * 15])[0] == [1, 3, 6, 14]
    assert followed([-3, 0, 0, 0, 3])[0] == [0, 1, 3, 4]
    assert followed([0, *[None] * 20, 0, 0, 0])[0] == [0, 21, 23]
    assert followed([4, *[-3] * 15, 3])[0] == [0, 2, 5, 13, 16]


def test_a_faint_sound_that_goes_on_leaves_looks_for_a_likely_one():
    for length in range(100, 100 + STEPS_PER_LOOK):
        assert followed([-4] * length + [2] * 3)[0][-2:] == [length, length + 2]


def test_an_opinion_is_each_stages_highest_of_late_and_never_of_an_earlier_candidate():
    _, opinions = followed([1, *[0] * 14], [2, *[-5] * 14])
    assert (opinions[9], opinions[10]) == ((1, 2), (0, -5))
    _, opinions = followed([1, *[None] * 10, 0], [2, *[-5] * 11])
    assert opinions[-1] == (0, -5)


def test_a_likely_candidate_that_cannot_have_a_look_gets_no_opinion():
    bursts = [-3, 2, 2, 2, *[None] * 10] * 20
    steps, opinions = followed(bursts)
    seen = [(step in steps, bool(opinions[step])) for step in range(1, len(bursts), 14)]
    assert set(seen) == {(True, True), (False, False)}


@given(st.lists(st.none() | st.floats(-4, 5), max_size=200))
def test_no_sound_makes_it_cost_more_than_its_budget(firsts):
    steps, _ = followed(firsts)
    for first, begun in enumerate(steps):
        for count, step in enumerate(steps[first:], start=1):
            assert count <= MOST_LOOKS_IN_A_ROW + (step - begun) / STEPS_PER_LOOK + 1e-9
