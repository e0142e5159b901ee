import numpy as np
import pytest
from scipy import special

from bench.wild_clips import WildClip
from earmark_export.checkpoint import load_checkpoint
from earmark_export.weights import restore_network
from recipes.general import calibration
from recipes.general.earlier import without_doubt
from recipes.general.spec import SPEC


def test_the_network_computes_the_calibrated_score(scene):
    network = restore_network(without_doubt(load_checkpoint("general")), SPEC.scene_frames)
    clips = [WildClip(scene[:112_640], "siren")]
    plain = calibration.gather_evidence(network, clips, SPEC.front_end)
    weights = np.random.default_rng(0).uniform([0.3, 0.3, -1, 0], [1, 1, 4, 2], (3, 20, 4))
    calibration.set_doubt(network, weights)
    a, b, c, d = np.moveaxis(weights, -1, 0)
    mixed = a * plain.head + b * plain.tags[:, :, None] + c
    lifted = plain.head + d
    assert 0.05 < (mixed < lifted).mean() < 0.95
    calibrated = calibration.gather_evidence(network, clips, SPEC.front_end).head
    np.testing.assert_allclose(calibrated[:, :22], np.minimum(lifted, mixed)[:, :22], atol=1e-3)


def test_only_the_classes_that_learned_again_are_calibrated_again():
    general = load_checkpoint("general")
    network = restore_network(without_doubt(general, ["gunshot"]), SPEC.scene_frames)
    calibration.set_doubt(network, np.tile(np.float32([0.5, 0.5, 1, 1]), (3, 20, 1)))
    features = general.calibration.features[:1, ..., None].astype("f")
    before, after = (
        each(features).numpy().reshape(-1, 20, 3)
        for each in (restore_network(general, SPEC.scene_frames), network)
    )
    has_changed = np.abs(after - before).max(axis=(0, 2)) > 1e-4
    assert np.array(SPEC.classes)[has_changed].tolist() == ["gunshot"]


def test_the_fit_finds_the_true_odds_behind_an_overconfident_head():
    rng = np.random.default_rng(0)
    labels = rng.choice([*SPEC.classes, "other"], 20_000, p=[0.04] * 20 + [0.2])
    clips = [WildClip(np.zeros(0), each) for each in labels]
    present = np.array([[clip.holds(label) for label in SPEC.classes] for clip in clips])
    # Two witnesses, each two deviations apart: the log odds are 2 x + 2 y - 4 plus the prior's.
    x, y = present * 2 + rng.standard_normal((2, *present.shape))
    head = (4 * x + 20)[:, None, None]
    evidence = calibration.Evidence(head, 2 * y[:, None], np.arange(len(labels)))
    weights = calibration.fit_weights(evidence, clips)
    expected = [0.5, 1, special.logit(0.04) - 4 - 10]
    assert weights[:, 2:, :3].mean(axis=(0, 1)) == pytest.approx(expected, rel=0.05)


def test_a_head_that_doubts_true_sounds_is_lifted_but_not_for_speech_or_music():
    rng = np.random.default_rng(0)
    labels = rng.choice([*SPEC.classes, "other"], 4_000, p=[0.04] * 20 + [0.2])
    clips = [WildClip(np.zeros(0), each) for each in labels]
    present = np.array([[clip.holds(label) for label in SPEC.classes] for clip in clips])
    head, tags = present * 6 - 7 + rng.standard_normal((2, *present.shape))
    evidence = calibration.Evidence(head[:, None, None], tags[:, None], np.arange(len(labels)))
    lifts = calibration.fit_weights(evidence, clips)[0, :, 3]
    assert lifts.tolist() == pytest.approx([0, 0] + [2] * 18)
