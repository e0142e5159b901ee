import json
import subprocess
import sys

import numpy as np
import pytest
import sed_eval

from earmark.events import Event
from earmark_export.commands.evaluate import evaluate
from earmark_export.scoring.counts import Counts
from earmark_export.scoring.matching import count_boundaries, count_events
from earmark_export.scoring.summary import Tolerances, summarize
from helpers import assert_refused, earmark, invoke

LABELS = ["a", "b", "c"]


def random_pair(rng):
    onsets_s = rng.uniform(0.5, 30, 25)
    reference = [Event(rng.choice(LABELS).item(), at, at + rng.uniform(0.7, 3)) for at in onsets_s]
    estimate = [
        Event(
            e.label if rng.random() < 0.7 else rng.choice(LABELS).item(),
            e.onset_s + rng.uniform(-0.3, 0.3),
            e.offset_s + rng.uniform(-0.3, 0.6),
        )
        for e in (reference[index] for index in rng.integers(25, size=rng.integers(15, 35)))
    ]
    return reference, estimate


@pytest.mark.parametrize("seed", range(6))
def test_the_scores_are_sed_evals(seed):
    rng, segment_s = np.random.default_rng(seed), (1.0, 0.25)[seed % 2]
    pairs = [random_pair(rng) for _ in range(3)]
    ours = summarize(*zip(*pairs, strict=True), [40] * 3, Tolerances(segment_s))
    for family, theirs in (
        (ours.segment_based, sed_eval.sound_event.SegmentBasedMetrics(LABELS, segment_s)),
        (
            ours.event_based,
            sed_eval.sound_event.EventBasedMetrics(LABELS, t_collar=0.2, percentage_of_length=0.2),
        ),
    ):
        for pair in pairs:
            theirs.evaluate(
                *(
                    [{"event_label": e.label, "onset": e.onset_s, "offset": e.offset_s} for e in x]
                    for x in pair
                )
            )
        results = theirs.results()
        compared = [(family.overall, results["overall"])]
        compared += [(family.class_average, results["class_wise_average"])]
        compared += [(family.classes[label], results["class_wise"][label]) for label in LABELS]
        for scores, wanted in compared:
            expected = [wanted["f_measure"][name] for name in ("precision", "recall", "f_measure")]
            assert [scores.precision, scores.recall, scores.f1] == pytest.approx(expected)
            assert scores.error_rate == pytest.approx(wanted["error_rate"]["error_rate"])


def test_a_long_chain_of_rivals_is_matched_whole():
    reference = [Event("a", 0.3 * n, 0.3 * n + 0.5) for n in range(1, 3_000)] + [Event("a", 0, 0.5)]
    estimate = [Event("a", 0.3 * n + 0.15, 0.3 * n + 0.65) for n in range(3_000)]
    assert count_events(reference, estimate).f1 == 1


def test_a_boundary_is_matched_once():
    assert count_boundaries([10, 12, 50], [11, 30, 53], 3) == Counts(2, 3, 3)


def test_formats_are_mixed_and_no_tensorflow_loads(tmp_path):
    (tmp_path / "truth").mkdir()
    (tmp_path / "truth" / "a.Table.1.selections.txt").write_text(
        "Selection\tBegin Time (s)\tEnd Time (s)\tAnnotation\n1\t1\t3\tOwl\n"
    )
    (tmp_path / "truth" / "b.txt").write_text("5\t7\tfox\n")
    (tmp_path / "found.csv").write_text("file,start,end,label\nA.WAV,1,3,owl\nc.wav,0,1,owl\n")
    command = [sys.executable, "-X", "importtime", "-m", "earmark", "evaluate", "--format=json"]
    result = subprocess.run([*command, "truth", "found.csv"], cwd=tmp_path, capture_output=True)
    assert b"tensorflow\n" not in result.stderr
    scores = json.loads(result.stdout)
    assert scores["recordings"] == 3
    assert scores["segment_based"]["classes"]["Owl"]["f1"] == 0.8
    assert scores["event_based"]["overall"]["error_rate"] == 1
    table = invoke(evaluate, tmp_path / "truth" / "b.txt", tmp_path / "truth" / "b.txt")
    assert "Balanced accuracy 1.000" in table


def test_tables_of_different_recordings_are_refused(tmp_path):
    for name in "ab":
        (tmp_path / f"{name}.tsv").write_text(f"{name}.wav\t1\t2\towl\n")
    assert_refused(earmark("evaluate", tmp_path / "a.tsv", tmp_path / "b.tsv"), 1, "in common")
