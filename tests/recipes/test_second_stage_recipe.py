import numpy as np
import pytest

from earmark.features.log_mel import log_mel
from recipes.general.band_scenes import play_band
from recipes.general.second_calibration import best_bias
from recipes.general.spec import SPEC


def test_the_bias_makes_a_score_the_share_that_is_right():
    present = np.arange(100) < 20
    assert best_bias(np.ones(100), present, np.ones(100)) == pytest.approx(
        np.log(20 / 80) - 1, abs=1e-3
    )


@pytest.mark.parametrize("seed", range(5))
def test_a_band_plays_for_the_whole_scene_and_changes_its_notes(seed):
    wave = play_band(np.random.default_rng(seed))
    assert np.isfinite(wave).all()
    seconds = (
        log_mel(wave[: 8 * 16_000].astype("f"), SPEC.front_end).reshape(8, 100, -1).max(axis=1)
    )
    assert seconds.max(axis=1).min() > seconds.max() - 12
    assert np.abs(np.diff(seconds, axis=0)).max() > 1
