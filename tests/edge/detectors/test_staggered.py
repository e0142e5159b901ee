from functools import cache
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace

from earmark.config.schema import RuleConfig
from earmark.demo.sounds import RATE_HZ
from earmark.detectors.base import BuildOptions
from earmark.detectors.lesson import Lesson
from earmark.detectors.loading import load_detectors
from earmark.detectors.staggered import StaggeredPostProcessor, copies_for
from earmark.inference.card import ClassRule
from earmark.inference.store import load_model
from helpers import SIGMOID, assert_same_events

STEP = 5_120
LEVEL = st.integers(-128, 127)
ROW = st.tuples(st.one_of(st.just(-128), LEVEL), LEVEL, LEVEL)
model = cache(load_model)


def detector(rules, **options):
    changes = {label: RuleConfig(early_interval_s=each) for label, each in rules.items()}
    return load_detectors([model("general")], BuildOptions(accelerator="cpu", **options), changes)[
        0
    ]


def hear(detector, samples, block=320):
    """Each update, with the samples that had been heard when it came."""
    ends = range(block, len(samples) + block, block)
    found = [(end, x) for end in ends for x in detector.push(samples[end - block : end])]
    return found + [(len(samples), x) for x in detector.finish()]


def events(heard):
    return [event for _, update in heard if (event := update.to_event(RATE_HZ))]


@pytest.mark.parametrize(
    ("name", "interval_s", "copies"),
    [
        ("general", 1, 1),
        ("general", 0.32, 1),
        ("general", 0.3, 2),
        ("general", 0.16, 2),
        ("general", 0.08, 4),
        ("music-loudness", 0.08, 1),
    ],
)
def test_the_fewest_copies_keep_to_the_interval(name, interval_s, copies):
    assert copies_for(model(name).card, ClassRule("a", early_interval_s=interval_s)) == copies


def test_a_later_copy_raises_a_start_at_its_own_place_and_the_first_ends_it():
    scores = np.full((12, 3, 1, 3), -128, np.int8)
    scores[3, 0, 0] = (127, 64, 127)  # the second copy's second step, from three quarters on
    rule = ClassRule("a", min_duration_s=0.05, early_interval_s=0.16)
    post = StaggeredPostProcessor(model("general").card, {0: rule}, SIGMOID, 2)
    assert post.push(scores[:3]) == []
    assert [(x.onset_sample, x.offset_sample) for x in post.push(scores[3:4])] == [(11_520, None)]
    (end,) = post.finish(3 * STEP, scores[4:])
    assert (end.onset_sample, end.offset_sample) == (11_520, 12_780)


@pytest.mark.slow
@given(
    st.lists(st.tuples(ROW, ROW, ROW), min_size=17, max_size=80),
    st.sampled_from([2, 4]),
    st.sampled_from([0, 0.3, 0.8]),
    st.integers(0, STEP - 1),
)
def test_each_start_has_one_end_and_events_keep_order(rows, copies, gap_s, short_by):
    rule = ClassRule("a", 0.5, 0.3, 0.6, gap_s, 0.02, 0.32 / copies)
    post = StaggeredPostProcessor(model("general").card, {0: rule}, SIGMOID, copies)
    end_sample = (len(rows) // copies - 3) * STEP - short_by
    updates = post.finish(end_sample, np.array(rows, np.int8)[:, :, None])
    assert [u.offset_sample is None for u in updates] == [True, False] * (len(updates) // 2)
    times = [0, *(t for u in updates[1::2] for t in (u.onset_sample, u.offset_sample)), end_sample]
    assert all(earlier <= later for earlier, later in pairwise(times))
    assert all(end.onset_sample < end.offset_sample for end in updates[1::2])


@pytest.mark.slow
@pytest.mark.parametrize("interval_s", [0.16, 0.08])
def test_the_same_sounds_start_sooner_and_none_later(scene, interval_s):
    plain, quick, gains_s = detector({}), detector({"*": interval_s}), []
    for cut in range(0, STEP, STEP // 4):
        heard = [hear(each, scene[cut:]) for each in (plain, quick)]
        assert_same_events(events(heard[1]), events(heard[0]))
        starts = [[at for at, x in each if x.offset_sample is None] for each in heard]
        gains_s += list(np.subtract(*starts) / RATE_HZ)
    assert min(gains_s) >= 0
    # By chance alone, the wait for the next decision is half the time between two.
    assert np.mean(gains_s) > 0.7 * (0.32 - interval_s) / 2


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"whole_files": True}, {"lesson": Lesson(())}])
def test_how_the_audio_is_cut_changes_nothing(scene, options):
    quick = detector({"*": 0.16}, **options)
    first, *others = ([x for _, x in hear(quick, scene, block)] for block in (320, 7_001, 10**6))
    assert first
    assert others == [first, first]


def test_a_class_that_did_not_ask_is_as_it_was(scene):
    heard = [hear(detector(rules), scene) for rules in ({}, {"dog": 0.08})]
    plain, beside = ([(at, x.label) for at, x in each] for each in heard)
    assert beside == plain
    assert_same_events(events(heard[1]), events(heard[0]), within_s=0.01)


def test_shared_scores_are_the_first_copy_s_scores(scene):
    leader, like = detector({"*": 0.16}), detector({})
    follower = leader.share_scores(like)
    leader.push(scene)
    leader.finish()
    followed = events((0, update) for update in follower.finish())
    assert_same_events(followed, events(hear(like, scene)), within_s=0.01)


def test_a_card_without_the_rule_is_written_as_before():
    card = model("general").card
    assert b"early_interval_s" not in card.to_json()
    rules = tuple(replace(rule, early_interval_s=0.16) for rule in card.classes)
    assert b"early_interval_s" in replace(card, classes=rules).to_json()
