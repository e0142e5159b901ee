import json

import numpy as np
import pytest
from scipy import signal

import earmark as api
from earmark.demo.sounds import RATE_HZ, to_wav
from earmark.detectors.sefire.curves import Heard, _low_pass, peaks
from earmark.detectors.sefire.segments import find_segments
from helpers import assert_refused, earmark, song_then_talk, table_events

LABELS = ("speech", "solo", "choir", "instrumental")


def heard(*parts):
    """Each part is a label, or None for a pause, and its seconds."""
    rng, columns = (
        np.random.default_rng(0),
        [label for label, s in parts for _ in range(round(2 * s))],
    )
    probabilities = np.array([[0.97 if x == label else 0.01 for x in LABELS] for label in columns])
    rms = np.repeat([0.1 if label else 1e-4 for label in columns], 10) * rng.uniform(
        0.5, 1, 10 * len(columns)
    )
    return Heard(probabilities, rms, 0.5, 0.05, len(columns) / 2)


def outline(segments):
    return [(segment.label, round(segment.offset_s)) for segment in segments]


def test_pauses_and_changes_divide_but_interruptions_do_not():
    parts = [
        ("solo", 30),
        (None, 1),
        ("solo", 29),
        (None, 6),
        ("solo", 30),
        ("speech", 2),
        ("solo", 32),
    ]
    segments = find_segments(heard(*parts, ("choir", 90)), LABELS)
    assert [segment.label for segment in segments] == ["solo", "solo", "choir"]
    assert [segment.offset_s for segment in segments] == pytest.approx([63, 130, 220], abs=2)


def test_sensitivity_adds_boundaries_and_none_is_under_ten_seconds():
    recording = heard(
        *[x for s in (1, 2, 3, 5, 1, 4) for x in (("speech", 7 * s), (None, s))], ("speech", 30)
    )
    results = [find_segments(recording, LABELS, sensitivity) for sensitivity in (0, 0.5, 1)]
    assert len(results[0]) < len(results[1]) < len(results[2])
    assert min(segment.offset_s - segment.onset_s for segment in results[2]) >= 10


def test_a_very_long_piece_and_a_very_short_one_are_one_segment():
    assert outline(find_segments(heard(("speech", 4_000)), LABELS)) == [("speech", 4_000)]
    assert outline(find_segments(heard(("choir", 1)), LABELS)) == [("choir", 1)]


def test_the_filter_is_a_zero_phase_butterworth():
    values = np.random.default_rng(0).random(400) > 0.8
    exact = signal.filtfilt(*signal.butter(2, 0.1, fs=2), values)
    np.testing.assert_allclose(_low_pass(values, 0.5)[50:-50], exact[50:-50], atol=0.005)
    assert peaks(np.array([0, 1, 1, 1, 0, 2, 0, 3.0])).tolist() == [2, 5]


@pytest.mark.slow
def test_the_shipped_model_divides_a_recording(tmp_path, speech, page):
    samples = song_then_talk(speech)
    (tmp_path / "a.wav").write_bytes(to_wav(samples))
    result = earmark("segment", tmp_path / "a.wav", "--report", tmp_path / "r.html")
    segments = table_events(result.stdout)
    assert [segment.label for segment in segments] == ["instrumental", "speech"]
    assert [segment.offset_s for segment in segments] == pytest.approx([42, 74], abs=3)
    page.goto((tmp_path / "r.html").as_uri())
    assert page.locator("#rows tr").count() == 2

    for name, part, labels in (
        ("b", samples[:RATE_HZ] / 20, ["instrumental"]),
        ("c", samples[:99_999] * 0, []),
    ):
        (tmp_path / f"{name}.wav").write_bytes(to_wav(part))
        assert [
            event.label for event in api.detect_file(tmp_path / f"{name}.wav", "field")
        ] == labels
    assert_refused(earmark("run", "--model=field", "--input", tmp_path / "a.wav"), 2, "segment")


@pytest.mark.slow
def test_its_card_gives_the_terms():
    card = json.loads(earmark("models", "field", "--json").stdout)
    assert "research use" in card["provenance"]["data"][0]["licences"][0]
