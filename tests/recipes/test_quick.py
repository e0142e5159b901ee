import numpy as np

from recipes.general.spec import SPEC
from recipes.quick.pairs import draw_pairs, paired_targets


def test_a_lag_reaches_back_over_the_join_but_not_into_another_pair():
    targets = np.zeros((4, 25, 12, 3), np.float16)
    targets[:2, -1, 2] = 1
    presence = paired_targets(targets)[..., 2, 0]
    assert SPEC.lags_steps == (0, 1, 3)
    assert np.argwhere(presence).tolist() == [[0, 24, 0], [1, 0, 1], [1, 2, 2], [1, 24, 0]]


def test_many_a_scene_follows_its_like_and_one_of_no_class_follows_any():
    holds = np.eye(100, 50, dtype=bool)
    first, second = np.reshape(draw_pairs(np.random.default_rng(0), holds, 4_000), (-1, 2)).T
    is_alike = first == second
    assert 0.27 < is_alike[second < 50].mean() < 0.35
    assert is_alike[second >= 50].mean() < 0.03
