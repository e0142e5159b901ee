import pytest

from bench.accuracy import area_under_roc
from bench.report import Target
from earmark.events import Event
from earmark_export.scoring.counts import Counts, mean_f1
from earmark_export.scoring.matching import count_events
from earmark_export.scoring.merit import false_alarms_per_hour
from earmark_export.scoring.segments import count_segments, frame_scores


def events(*spans, label="a"):
    return [Event(label, *span) for span in spans]


def test_segments_are_those_that_an_event_touches():
    assert count_segments(events((0.5, 2.0)), events((1.9, 3.1))) == Counts(1, 2, 3)
    assert count_segments(events((0.07, 0.29)), [], 0.01).expected == 22


@pytest.mark.parametrize(
    ("found", "matched"), [((1.2, 6), 1), ((1.21, 6), 0), ((1, 7), 1), ((1, 7.01), 0)]
)
def test_the_collars(found, matched):
    assert count_events(events((1, 6)), events(found)).matched == matched


def test_matching_is_one_to_one_and_the_best_possible():
    assert count_events(events((1, 2)), events((1, 2), (1, 2))) == Counts(1, 1, 2)
    assert count_events(events((1, 2), (1.3, 2)), events((1.15, 2), (0.9, 2))).matched == 2


def test_classes_are_averaged_and_false_alarms_come_from_empty_scenes():
    reference = [events((0, 9)) + events((0, 1), label="b"), []]
    assert mean_f1(count_segments, reference, [events((0, 9)), []]) == 0.5
    assert false_alarms_per_hour(reference, [events((0, 9)), events((0, 1))], scene_s=60) == 60


def test_balanced_accuracy_and_ratio_of_segments():
    scores = frame_scores([events((0, 1))], [events((0, 0.5), (5.5, 10))], [10])
    assert (scores["balanced_accuracy"], scores["ratio_of_segments"]) == (0.5, 1.5)


def test_auc_counts_ties_as_half():
    assert area_under_roc([0.9, 0.1, 0.1, 0], [True, True, False, False]) == 0.875


def test_a_missed_target_is_called_missed():
    assert "missed" in Target(0.8, 1.3).verdict(1.31)
    assert "missed" in Target(high=0).verdict(1)
    assert Target(low=0.85).verdict(0.85) == "at least 0.85: met"
