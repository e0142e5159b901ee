import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from earmark.detectors.base import BuildOptions
from earmark.detectors.lesson import Example, Lesson, encode_lesson, examples_for, pack
from earmark.detectors.loading import build_detector
from earmark.detectors.taught import TaughtDetector
from earmark.errors import DataError
from earmark.events import EventUpdate
from earmark.inference.card import ClassRule
from earmark.inference.store import load_model

STEP = 100
FRIDGE, ALARM = np.eye(2, 8, dtype="f")


def example(embedding, is_right, model="m", label="alarm"):
    return Example(model, label, is_right, (pack(embedding),))


def is_held(lesson, degrees, score=0.5, model="m", label="alarm", typical=()):
    between = np.cos(np.radians(degrees)) * FRIDGE + np.sin(np.radians(degrees)) * ALARM
    return lesson.falseness(model, label, score, pack(between), typical) > 0


def test_what_is_held_back():
    lesson = Lesson([example(FRIDGE, False)])
    assert not is_held(lesson, 30, typical=[b"of another width"])
    assert [is_held(lesson, degrees) for degrees in (0, 20, 30)] == [True, True, False]
    assert not is_held(lesson, 0, model="another")
    assert not is_held(lesson, 0, label="siren")
    lesson.learn([example(FRIDGE, False), example(FRIDGE, True)])
    assert not is_held(lesson, 5, score=0.6)


@pytest.mark.parametrize("score", [0.1, 0.5, 0.99])
def test_of_contrary_marks_on_one_sound_the_false_one_must_be_clearly_nearer(score):
    nearly = np.cos(np.radians(20)) * FRIDGE + np.sin(np.radians(20)) * ALARM
    lesson = Lesson([example(FRIDGE, False), example(nearly, True)])
    held = [is_held(lesson, degrees, score) for degrees in (0, 9, 10, 20)]
    assert held == [True, True, False, False]


@pytest.mark.parametrize(("score", "edge_degrees"), [(0.1, 53.1), (0.5, 48.1), (0.99, 42.4)])
def test_the_surer_the_model_is_the_nearer_a_false_mark_must_be(score, edge_degrees):
    wrong = example(FRIDGE, False)
    for marks, typical in (([wrong], [pack(ALARM)]), ([wrong, example(ALARM, True)], [])):
        held = [is_held(Lesson(marks), edge_degrees + x, score, typical=typical) for x in (-1, 1)]
        assert held == [True, False]


def test_another_classs_false_mark_never_counts():
    drill, saw = np.eye(8, dtype="f")[2], example(FRIDGE, False, label="chainsaw")
    wrong, right = example(drill, False), example(ALARM, True)
    for own in ([wrong, right], [wrong], [right]):
        assert not is_held(Lesson([saw, *own]), 0)


class Scripted:
    """An event that sounds from the first step to the last, with these embeddings."""

    name, sample_rate_hz, accelerator, max_delay_s = "scripted", STEP, "cpu", 0

    def __init__(self, embeddings, label="alarm"):
        self._label, self.labels, self.rules = label, (label,), (ClassRule(label),)
        self._embeddings, self._position = embeddings, 0

    def push(self, samples):
        self._position += len(samples)
        return [EventUpdate(self._label, 0.7, 0)] if self._position == STEP else []

    def finish(self):
        return [EventUpdate(self._label, 0.7, 0, self._position)]

    def embedding(self):
        return self._embeddings[self._position // STEP - 1]

    def highest_scores(self):
        return {self._label: 0.7}


def heard(embeddings, pieces=1):
    detector = TaughtDetector(Scripted(embeddings), Lesson([example(FRIDGE, False)]), "m", STEP, {})
    cut = np.array_split(np.zeros(STEP * len(embeddings), "f"), pieces)
    updates = [update for piece in cut for update in detector.push(piece)] + detector.finish()
    return [(x.onset_sample, x.offset_sample, x.lesson_match.is_held_back) for x in updates]


def test_a_true_sound_that_joins_a_false_one_gets_through():
    assert heard([FRIDGE] * 3) == [(0, None, True), (0, 300, True)]
    assert heard([FRIDGE] * 3 + [ALARM]) == [(0, None, False), (0, 400, False)]
    assert heard([FRIDGE] * 20 + [ALARM] * 5) == [
        *[(0, None, True), (0, 1_800, True)],
        *[(1_800, None, False), (1_800, 2_500, False)],
    ]
    assert heard([ALARM] * 4 + [FRIDGE] * 17) == [(0, None, False), (0, 2_100, False)]


@given(st.lists(st.sampled_from([0] * 9 + [1]), min_size=1, max_size=30), st.integers(1, 70))
def test_each_start_gets_one_end_of_its_own_kind_however_the_audio_is_cut(sounds, pieces):
    embeddings = [(FRIDGE, ALARM)[each] for each in sounds]
    updates = heard(embeddings, pieces)
    assert updates == heard(embeddings)
    for start, end in zip(updates[::2], updates[1::2], strict=True):
        assert start == (end[0], None, end[2])
        assert end[1] > end[0]


@pytest.mark.slow
def test_general_learns_one_sound_and_leaves_the_rest(scene):
    model, lesson = load_model("general"), Lesson()

    def ends(samples, taught=lesson):
        detector = build_detector(model, BuildOptions(accelerator="cpu", lesson=taught))
        return [x for x in detector.push(samples) + detector.finish() if x.offset_sample]

    first = ends(scene)
    spans = [
        [(x.label, x.onset_sample, x.offset_sample) for x in own]
        for own in (first, ends(scene, None))
    ]
    assert spans[0] == spans[1]
    horn = first[1]
    lesson.learn([Example(model.card.sha256, "horn", False, horn.lesson_match.embeddings)])
    for late_samples in range(0, 5_120, 1_000):
        again = ends(np.concatenate([scene[:late_samples], 0.7 * scene]))
        assert [x.label for x in again if x.lesson_match.is_held_back] == ["horn"]
        assert len(again) == 3


def test_only_a_class_with_a_false_mark_waits():
    for is_right, wanted_steps in ((True, 1), (False, 4)):
        lesson = Lesson([example(FRIDGE, is_right)])
        detector = TaughtDetector(Scripted([ALARM] * 9), lesson, "m", STEP, {})
        steps = [step for step in range(1, 9) if detector.push(np.zeros(STEP, "f"))]
        assert steps == [wanted_steps]


def test_speech_never_waits_since_clips_are_kept_free_of_it():
    lesson = Lesson([example(FRIDGE, False, label="speech")])
    detector = TaughtDetector(Scripted([ALARM], "speech"), lesson, "m", STEP, {})
    assert [each.label for each in detector.push(np.zeros(STEP, "f"))] == ["speech"]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"[]", "not a lesson"),
        (b"[" * 100_000, "not a lesson"),
        (b'{"format_version": 2}', "Upgrade"),
        (encode_lesson([example(FRIDGE, False)]), "very model"),
    ],
    ids=["list", "deep", "newer", "another model"],
)
def test_a_lesson_that_cannot_be_used(tmp_path, content, words):
    (tmp_path / "lesson.json").write_bytes(content)
    with pytest.raises(DataError, match=words):
        examples_for(tmp_path, [load_model("general")])
