from dataclasses import replace

import keras
import numpy as np
import pytest

from earmark.features.log_mel import FrontEnd, log_mel
from earmark_export.checkpoint import load_checkpoint
from earmark_export.data.band import front_end_for
from earmark_export.data.entries import ClipEntry
from earmark_export.training.design import design_network
from earmark_export.weights import build_network, restore_network
from recipes.general.spec import SPEC
from recipes.general.stored import frames_for, read_network, write_network
from recipes.lite.prune import narrowed, start_from_general
from recipes.lite.spec import LITE_SPEC


def test_its_front_end_gives_every_other_stored_frame():
    samples = np.random.default_rng(0).normal(0, 0.1, 3 * SPEC.step_samples).astype("f")
    stored = frames_for(LITE_SPEC, log_mel(samples, SPEC.front_end)[None])[0]
    np.testing.assert_allclose(log_mel(samples, LITE_SPEC.front_end), stored, atol=1e-3)
    assert LITE_SPEC.step_samples == SPEC.step_samples


def test_a_channel_that_is_cut_leaves_its_work_to_those_that_are_like_it():
    inputs = np.random.default_rng(0).normal(size=(500, 3)).astype("f")
    inputs[:, 1] = 0.5 * inputs[:, 0] + 7
    (layer := keras.layers.Conv2D(1, 1)).build((1, 1, 1, 3))
    layer.set_weights([np.ones((1, 1, 3, 1)), np.ones(1)])
    kept, (kernel, bias) = narrowed(layer, inputs, 2)
    assert kept.tolist() == [0, 2]
    assert [*kernel.ravel(), *bias] == pytest.approx([1.5, 1, 8], abs=0.01)


def test_cut_from_general_it_streams_as_it_trains():
    checkpoint = load_checkpoint("general")
    features = checkpoint.calibration.features[:2, :320]
    lite = build_network(LITE_SPEC, 160)
    start_from_general(lite, restore_network(checkpoint, 320), features)
    output = lite.get_layer("output").kernel
    output.assign(np.random.default_rng(0).normal(0, 0.1, output.shape))
    streaming = build_network(LITE_SPEC, LITE_SPEC.call_frames, carry_state=True)
    for layer in (each for each in lite.layers if each.weights):
        streaming.get_layer(layer.name).set_weights(layer.get_weights())
    scene = frames_for(LITE_SPEC, features)[:1, :, :, None].astype("f")
    states, steps = [np.zeros(x.shape, "f") for x in streaming.inputs[1:]], []
    for window in scene.reshape(-1, *streaming.inputs[0].shape):
        logits, *states = (x.numpy() for x in streaming([window, *states]))
        steps.append(logits[0])
    assert np.std(steps, axis=0).mean() > 0.1
    np.testing.assert_allclose(np.concatenate(steps), lite(scene)[0], atol=1e-3)


@pytest.mark.parametrize("front_end", [FrontEnd(), front_end_for(96_000, None)])
def test_a_model_that_starts_from_it_keeps_the_length_of_its_step(tmp_path, front_end):
    start = replace(load_checkpoint("general"), spec=LITE_SPEC)
    entries = [ClipEntry(tmp_path / "a.wav", "dog", "a")]
    spec = design_network(entries, "yoho", start, front_end=front_end).spec
    assert (spec.body, spec.step_samples / front_end.sample_rate_hz) == ("mobilenet-lite", 0.32)


def test_a_stage_s_weights_say_which_body_they_are_for(tmp_path):
    network = restore_network(load_checkpoint("general-lite"), LITE_SPEC.scene_frames)
    write_network(tmp_path / "body.npz", network, LITE_SPEC)
    again, spec = read_network(tmp_path / "body.npz")
    assert spec == LITE_SPEC
    assert all(map(np.array_equal, again.get_weights(), network.get_weights()))
