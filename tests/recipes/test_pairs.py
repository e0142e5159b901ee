import keras
import numpy as np
import pytest

from earmark_export.checkpoint import load_checkpoint
from earmark_export.networks.mobilenet import EMBEDDING_LAYER
from earmark_export.training.settings import Schedule
from earmark_export.weights import restore_network
from recipes.general.earlier import last_presences, presence_loss, without_doubt
from recipes.general.look_ahead import with_less_look_ahead
from recipes.general.pairs import draw_pairs, paired_batches, paired_targets
from recipes.general.render import SCENE
from recipes.general.sharpen import squared_off
from recipes.general.spec import SPEC

FAVOURED = np.isin(np.arange(12), (2, 3, 4, 5))


def test_a_lag_reaches_back_over_the_join_but_not_into_another_pair():
    targets = np.zeros((4, 25, 12, 3), np.float16)
    targets[:2, -1, 2] = 1
    presence = paired_targets(targets)[..., 2, 0]
    assert SPEC.lags_steps == (0, 1, 3)
    assert np.argwhere(presence).tolist() == [[0, 24, 0], [1, 0, 1], [1, 2, 2], [1, 24, 0]]


def _drawn(holds):
    return np.reshape(draw_pairs(np.random.default_rng(0), holds, FAVOURED, 4_000), (-1, 2)).T


def test_some_scenes_follow_themselves_and_more_follow_their_like():
    first, second = _drawn(np.eye(100, 12, dtype=bool))
    is_alike = first == second
    assert is_alike[second < 12].mean() == pytest.approx(0.15 + 0.85 * 0.3, abs=0.04)
    assert is_alike[second >= 12].mean() == pytest.approx(0.15, abs=0.03)


def test_a_fifth_of_the_pairs_are_drawn_to_end_in_a_favoured_class():
    _, second = _drawn(np.eye(1_000, 12, dtype=bool))
    shares = np.bincount(second)[:12] / len(second)
    assert shares[FAVOURED] == pytest.approx([0.05] * 4, abs=0.01)
    assert shares[~FAVOURED].max() < 0.005


def test_with_less_look_ahead_it_hears_a_steady_sound_alike_and_a_new_one_sooner():
    steps, onset_step, general = 100, 10, load_checkpoint("general")
    features = np.full((1, steps * SPEC.step_frames, SPEC.front_end.bands, 1), -10, "f")
    features[:, onset_step * SPEC.step_frames :, 20::15] = 2
    heard = []
    for checkpoint in (general, with_less_look_ahead(general)):
        network = restore_network(checkpoint, features.shape[1])
        body = keras.Model(network.input, network.get_layer(EMBEDDING_LAYER).output)
        heard.append(body(features).numpy()[0, :, 0])
    np.testing.assert_allclose(heard[1][-1], heard[0][-1], atol=1e-3)
    slow, quick = (np.linalg.norm(x[onset_step] - x[onset_step - 1]) for x in heard)
    assert quick > 2 * slow


def test_a_scene_keeps_its_teachers_row_and_goes_on_unchanged_when_it_follows_itself():
    scenes = np.zeros(24, SCENE)
    scenes["mn04_embedding"][:, 0, 0] = np.arange(24)
    scenes["targets"][np.arange(24), 0, np.arange(24) % 12] = 1
    files, schedule = [scenes[:10], scenes[10:]], Schedule(1, 64, 0.1)
    batches = paired_batches(files, np.arange(24), SPEC, FAVOURED, schedule, 0)
    taught, features, *_, embedding = next(batches)
    assert taught.tolist() == embedding[:, 0, 0].tolist()
    is_same = (features[::2] == features[1::2]).all(axis=(1, 2, 3))
    assert is_same.tolist() == (taught[::2] == taught[1::2]).tolist()
    assert 0 < is_same.mean() < 1


def test_the_teacher_binds_only_the_presence_of_a_scenes_own_last_lag():
    scenes, general = np.zeros(8, SCENE), without_doubt(load_checkpoint("general"))
    scenes["features"] = np.random.default_rng(0).normal(-3, 2, scenes["features"].shape)
    network, taught = restore_network(general, SPEC.scene_frames), last_presences(general, [scenes])
    assert not any(x.any() for x in network.get_layer("output_doubt").get_weights())
    logits = network(scenes["features"][..., None].astype("f")).numpy().reshape(8, 25, 3, 20, 3)
    for free in (logits[:, :3], logits[:, :, :2], logits[..., 1:], logits[..., 2:, :]):
        free += 5
    kept = np.arange(20) < 2
    assert float(presence_loss(taught, logits, kept)) == pytest.approx(0, abs=1e-4)
    assert presence_loss(taught, logits + 1, kept) > 0.01


def test_sharpening_moves_a_scores_edges_and_never_its_peak():
    taught = np.full((1, 30, 2, 3), -7.0, np.float32)
    taught[0, 8:15] = np.array([-1, 0, 1, 3, 2, 1, 0])[:, None, None]
    taught[0, 27] = 0.5  # far from the sound
    present = np.zeros_like(taught)
    present[0, 10:13, :, :2] = 1
    known = np.array([1, 0, 1], np.float32)  # the second's labels cannot be trusted
    wanted = squared_off(taught, present, known).numpy()[0]
    assert wanted[8:15, 1, 0].tolist() == [-4.5, -4.5, 3, 3, 3, -4.5, -4.5]
    assert wanted[8:15, 0, 0].tolist() == [-4.5, -4.5, 1, 3, 2, -4.5, -4.5]
    assert wanted[27, 1, 0] == 0.5
    assert np.array_equal(wanted[..., 1:], taught[0, ..., 1:])
