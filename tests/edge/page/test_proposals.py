import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from earmark.device.audio_tap import AudioTap
from earmark.web.device.proposals import best_threshold

SCORES = st.lists(st.integers(13, 255).map(lambda level: round(level / 256, 3)), max_size=12)


@pytest.mark.parametrize(
    ("right", "wrong", "threshold"),
    [
        ([0.9, 0.95], [0.6, 0.7], 0.8),
        ([0.7], [], None),
        ([], [0.6], 0.65),
        ([0.6, 0.7], [0.9], None),
        ([], [0.98], None),
    ],
)
def test_a_threshold_is_proposed_only_where_it_helps(right, wrong, threshold):
    assert best_threshold(right, wrong) == threshold


@given(SCORES.filter(bool), SCORES.filter(bool))
def test_no_threshold_of_two_decimals_makes_fewer_errors(right, wrong):
    def errors(threshold):
        return sum(x < threshold for x in right) + sum(x >= threshold for x in wrong)

    assert errors(best_threshold(right, wrong) or 0) == min(errors(n / 100) for n in range(100))


def test_the_tap_keeps_audio_only_while_it_is_watched(monkeypatch):
    tap, second = AudioTap(), np.zeros(100, "f")
    tap.hear(second, 100)
    assert tap.take()[0] == []
    for _ in range(50):
        tap.hear(second, 100)
    assert len(tap.take()[0]) == 10
    tap.hear(second, 100)
    monkeypatch.setattr("earmark.device.audio_tap.uptime_s", lambda: float("inf"))
    tap.hear(second, 100)
    assert tap.take()[0] == []
