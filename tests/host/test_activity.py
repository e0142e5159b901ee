from itertools import product
from types import SimpleNamespace

import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st

from earmark.events import Event
from earmark.messages.result import Tag
from earmark_host.separation.activity_smoothing import best_path, by_edges, by_median
from earmark_host.separation.spec import STEMS


@given(st.lists(st.tuples(st.floats(-8, 8), st.floats(0, 6), st.floats(0, 6)), max_size=8))
def test_no_other_path_has_more_evidence(steps):
    odds, on_costs, off_costs = np.reshape(steps, (-1, 3)).T

    def evidence(path):
        switches = np.diff(np.array(path, int))
        return np.dot(path, odds) - on_costs[1:] @ (switches > 0) - off_costs[1:] @ (switches < 0)

    best = max(map(evidence, product((0, 1), repeat=len(odds))))
    assert evidence(best_path(odds, on_costs, off_costs)) == pytest.approx(best, abs=1e-6)


def test_a_short_sure_gap_counts_and_a_long_doubtful_one_does_not():
    probabilities = np.repeat([1, 0, 1, 0.45, 1], [9, 2, 9, 9, 9]).astype("f")
    edges = np.full_like(probabilities, 0.2)
    assert np.flatnonzero(~by_edges(probabilities, edges, edges)).tolist() == [9, 10]
    assert np.flatnonzero(~by_median(probabilities)).tolist() == list(range(20, 29))


def test_a_doubtful_gap_counts_between_an_offset_and_an_onset_of_its_own_stem():
    from earmark_host.separation.activity_detector import STEP_S, active_events

    probabilities = np.tile(np.repeat([0.9, 0.01, 0.01], 3), (30, 1))
    probabilities[10:14, :3] = 0.4
    probabilities[10, 7] = probabilities[14, 4] = 0.9
    found = active_events(probabilities, np.inf)
    spans = [(x.label, round(x.onset_s / STEP_S), round(x.offset_s / STEP_S)) for x in found]
    assert spans == [("music", 0, 30), ("speech", 0, 10), ("sfx", 0, 30), ("speech", 14, 30)]


def test_a_transcript_takes_in_doubtful_effects_but_speech_only_around_a_sure_part():
    from earmark_host.separation.activity_detector import STEP_S, ActivityDetector
    from earmark_host.transcription.transcriber import generous_events

    own = np.repeat([0.3, 0.99, 0.3, 0.001, 0.3], 10).astype("f")
    probabilities = np.column_stack([own, own, own, np.full((len(own), 6), 0.5, "f")])

    def spans(finds_edges, probabilities):
        detector = ActivityDetector("early", False, finds_edges)
        found = generous_events(detector, probabilities, detector.events(probabilities), 99)
        return {(x.label, round(x.onset_s / STEP_S), round(x.offset_s / STEP_S)) for x in found}

    batched = {("music", 10, 20), ("speech", 0, 30), ("sfx", 0, 30), ("sfx", 40, 50)}
    assert spans(True, probabilities) == batched
    assert spans(False, probabilities[:, :3]) == {(stem, 10, 20) for stem in STEMS}


@pytest.mark.parametrize(
    ("sfx", "tags", "count"), [(0.3, [], 0), (0.3, [Tag("dog", 0.9)], 1), (0.9, [], 1)]
)
def test_a_doubtful_effect_needs_a_tag(tmp_path, sfx, tags, count):
    from earmark_host.separation.activity_detector import ActivityDetector
    from earmark_host.transcription.transcriber import Transcriber

    for stem in STEMS:
        soundfile.write(tmp_path / f"{stem}.wav", np.sin(np.arange(16_000)) / 9, 16_000)
    detector = ActivityDetector("early", finds_edges=True)
    detector.from_views = lambda _: np.tile(np.array([0, 0, sfx] + [0.5] * 6, "f"), (8, 1))
    names = SimpleNamespace(name="", tags=lambda _: tags)
    assert len(Transcriber(detector, names, names).timeline(tmp_path).segments) == count


def test_batch_norm_ends_with_the_statistics_of_all_the_batches():
    from earmark_host.separation.activity_contrasts import contrasts
    from earmark_host.separation.activity_network import BANDS, VIEWS, Crnn
    from earmark_host.training.activity import settle_norms

    network = Crnn("early", finds_edges=True)
    kernel, mean = (network.variables[x] for x in ("cnn.0.kernel", "cnn.3.moving_mean"))
    batch = np.ones((2, 8, BANDS, VIEWS), "f")
    settle_norms(network, [batch] * 90 + [-batch] * 10)
    # A moving average alone would end at -0.3.
    shares = mean.numpy() / (contrasts(batch).numpy()[0, 0, 0] @ kernel.numpy()[0, 0])
    assert ((shares > 0.75) & (shares < 0.9)).all()


def test_the_targets_mark_edges_but_not_the_tracks_own_ends():
    from earmark_host.training.activity import with_edges

    active, onsets, offsets = with_edges(np.array([[1, 1, 0, 0, 0, 0, 1, 1, 1]], "f").T).T
    assert np.flatnonzero(active).tolist() == [0, 1, 6, 7, 8]
    assert np.flatnonzero(onsets).tolist() == [5, 6, 7]
    assert np.flatnonzero(offsets).tolist() == [1, 2, 3]


@pytest.mark.parametrize(("seconds", "steps"), [(2, 193), (32, 251)])
def test_a_short_soundtrack_fills_a_chunk_with_silence(seconds, steps):
    from earmark_host.separation.activity_detector import views_of
    from earmark_host.training.activity import filling_a_chunk

    stems = np.random.default_rng(0).normal(0, 0.03, (3, seconds * 8_000)).astype("f")
    views = views_of(filling_a_chunk(stems, 8_000), 8_000)
    assert len(views) == 8 * steps
    np.testing.assert_allclose(views[-1], np.log(0.01) / 3, atol=1e-3)


def test_gaps_weigh_as_much_as_the_rest_within_limits():
    from earmark_host.training.activity import gap_weights

    targets = (np.arange(100)[:, None] < [0, 75, 100]).astype("f")
    assert gap_weights(targets).tolist() == [1, 3, 8]


def test_an_absent_stem_loses_its_events_too():
    from earmark_host.training.activity import AtTimesAbsent
    from earmark_host.training.soundtracks import Soundtrack

    class Full:
        credits = ()

        def draw(self, seed):
            return Soundtrack(np.ones((3, 4), "f"), [Event(stem, 0, 1) for stem in STEMS])

    tracks = [AtTimesAbsent(Full()).draw([number]) for number in range(100)]
    assert 10 < sum(len(track.events) < 3 for track in tracks) < 40
    for track in tracks:
        sounding = [stem for stem, own in zip(STEMS, track.stems, strict=True) if own.any()]
        assert [event.label for event in track.events] == sounding


def test_contrasts_compare_what_comes_before_a_step_with_what_follows():
    from earmark_host.separation.activity_contrasts import CONTRASTS, contrasts

    views = np.random.default_rng(0).normal(size=(2, 8 * 60, 4, 3)).astype("f")
    found = contrasts(views).numpy()
    assert found.shape == (2, 60, 2, 3 * CONTRASTS)
    pooled = views.reshape(2, 60, 4, 2, 2, 2, 3).mean(axis=(3, 5))
    expected = [level := pooled[:, 30].mean(axis=1)]
    for span in (3, 9, 25):
        before, after = pooled[:, 30 - span : 30], pooled[:, 30 : 30 + span]
        expected += [f(after, (1, 2)) - f(before, (1, 2)) for f in (np.mean, np.max, np.min)]
        expected.append(level - np.hstack([before, after]).mean(axis=(1, 2)))
    np.testing.assert_allclose(found[:, 30], np.concatenate(expected, -1), atol=1e-5)


@pytest.mark.parametrize("steps", [1, 2, 40])
def test_a_steady_sound_has_no_contrast_even_at_its_ends(steps):
    from earmark_host.separation.activity_contrasts import contrasts

    found = contrasts(np.full((2, 8 * steps, 4, 1), -2, "f")).numpy()
    np.testing.assert_allclose(found[..., 0], np.full((2, steps, 2), -2))
    np.testing.assert_allclose(found[..., 1:], 0, atol=1e-6)


@pytest.mark.parametrize(
    ("card", "first_kernel"),
    [
        ({}, (3, 3, 4, 16)),
        ({"finds_edges": True}, (1, 1, 52, 32)),
    ],
)
def test_a_card_chooses_the_network_that_its_weights_belong_to(card, first_kernel):
    from earmark_host.separation.activity_detector import ActivityDetector
    from earmark_host.separation.spec import MrxSpec
    from earmark_host.separation.weights import SeparatorCard, Weights

    trained = ActivityDetector("early", **card)
    state = {name: variable.numpy() for name, variable in trained.network.variables.items()}
    assert state["cnn.0.kernel"].shape == first_kernel
    loaded = ActivityDetector.of(Weights(SeparatorCard(MrxSpec(), "early", **card), {}, state))
    stems = np.random.default_rng(0).normal(0, 0.03, (3, 9_000)).astype("f")
    np.testing.assert_allclose(*(x.probabilities(stems, 16_000) for x in (trained, loaded)))
