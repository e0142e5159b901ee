"""Models, checkpoints and weights that the release wrote still give what they gave then."""

import json

import msgspec
import numpy as np
import pytest

import earmark as api
from earmark.demo.sounds import RATE_HZ
from earmark.inference.card import ClassRule
from earmark.inference.store import load_model
from earmark_export.checkpoint import load_checkpoint
from earmark_export.commands.export import export
from earmark_host.separation.weights import load_weights
from helpers import assert_same_events, cut_to, invoke

# A few levels of an int8 score, by which two processors' kernels can differ.
LEVELS = 4 / 256


def scores_by_second(path, released_scene):
    detector, scores = api.load_detector(path, accelerator="cpu"), []
    for second in released_scene.reshape(-1, RATE_HZ):
        detector.push(second)
        scores.append(list(detector.scores().values()))
    return scores


@pytest.mark.parametrize(
    ("model", "card"),
    [
        ("narrow.tflite", "narrow.json"),
        ("sounds.plca", "sounds.plca.json"),
        ("shipped/field.tflite", "shipped/field.json"),
    ],
)
def test_a_card(released, model, card):
    stored = json.loads((released / card).read_text())
    assert cut_to(json.loads(load_model(released / model).card.to_json()), stored) == stored


def test_an_int8_model(released, expected, released_scene):
    found = scores_by_second(released / "narrow.tflite", released_scene)
    np.testing.assert_allclose(found, expected["yoho"]["scores"], atol=LEVELS)


def test_a_plca_model(released, expected, released_wav):
    old = msgspec.convert(expected["plca"], list[api.Event])
    found = api.detect_file(released_wav, released / "sounds")
    assert_same_events(found, old, within_s=0.001)
    assert [e.score for e in found] == pytest.approx([e.score for e in old], abs=0.001)


def test_a_checkpoint(released, expected, released_scene):
    from earmark_export.weights import restore_network

    checkpoint = load_checkpoint(released / "narrow.npz")
    assert checkpoint.rules == (ClassRule("one", 0.6, 0.3, min_gap_s=0.4), ClassRule("two"))
    assert checkpoint.provenance.starting_weights == "Seeded chance"
    assert checkpoint.calibration.events == [[api.Event("one", 0.25, 0.5)], []]
    logits = restore_network(checkpoint, 96)(checkpoint.calibration.features[..., None].astype("f"))
    np.testing.assert_allclose(logits, expected["yoho"]["logits"], atol=1e-3)

    invoke(export, released / "narrow.npz", "-o", released / "again")
    found = scores_by_second(released / "again", released_scene)
    np.testing.assert_allclose(found, expected["yoho"]["scores"], atol=LEVELS)


def test_an_unfinished_training(released, expected, clip_folder):
    from earmark_export.data.catalogue import find_clips
    from earmark_export.training.design import Design
    from earmark_export.training.job import train_network
    from earmark_export.training.settings import Settings

    sizes = {"scenes_per_epoch": 2, "validation_scenes": 1, "batch_scenes": 2}
    settings = Settings(arch="cnn-tcn", epochs=2, optimizer="adam", resume=True, **sizes)
    design = Design(load_checkpoint(released / "tcn.npz").spec)
    _, (first, _) = train_network(find_clips(clip_folder), released / "tcn.npz", settings, design)
    assert [{"loss": first.loss, "score": first.score}] == expected["unfinished_training"]


def test_a_sefire_model(released, released_wav):
    stored = json.loads((released / "shipped/expected.json").read_text())["sefire"]
    found = api.detect_file(released_wav, released / "shipped/field")
    assert_same_events(found, msgspec.convert(stored, list[api.Event]), within_s=0.001)
    assert [e.score for e in found] == pytest.approx([e["score"] for e in stored], abs=LEVELS)


def test_an_activity_detector(released, released_scene):
    from earmark_host.separation.separator import Separator

    stored = json.loads((released / "shipped/expected.json").read_text())["activity"]
    detector = Separator(load_weights(released / "shipped/activity.npz")).detector
    found = detector.probabilities(released_scene[:96_000].reshape(3, -1), RATE_HZ)
    np.testing.assert_allclose(found, stored, atol=1e-3)


def test_a_separators_weights(released, expected, released_scene):
    from earmark_host.separation.separator import Separator

    weights = load_weights(released / "separator.npz")
    assert weights.card.scores == {"si_sdr_db": 1.5}
    stems = Separator(weights).whole(released_scene[16_000:48_000], RATE_HZ)
    np.testing.assert_allclose(stems[:, ::500], expected["separator"], atol=1e-4)
