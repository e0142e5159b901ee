from dataclasses import replace

import keras
import msgspec
import numpy as np
import pytest
import tensorflow as tf
from numpy.lib.stride_tricks import sliding_window_view

from earmark.features.log_mel import FrontEnd, log_mel
from earmark_export.checkpoint import load_checkpoint
from earmark_export.data.band import front_end_for
from earmark_export.data.entries import ClipEntry
from earmark_export.training.design import design_network
from earmark_export.weights import build_network, restore_network
from recipes.general.spec import LITE_SPEC, SPEC
from recipes.general.stored import frames_for, read_network, write_network
from recipes.lite.prune import narrowed, start_from_general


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


def depthwise_strides(network):
    inputs = keras.tree.map_structure(lambda x: tf.TensorSpec(x.shape), network.input)
    graph = tf.function(network, autograph=False).get_concrete_function(inputs).graph
    convolutions = [op for op in graph.get_operations() if op.type == "DepthwiseConv2dNative"]
    return {tuple(op.get_attr("strides")[1:3]) for op in convolutions}


def test_only_the_exported_network_has_the_stride_that_plain_kernels_refuse():
    assert depthwise_strides(build_network(LITE_SPEC, 32)) == {(1, 1), (2, 2)}
    assert (1, 2) in depthwise_strides(build_network(LITE_SPEC, 16, carry_state=True))


@pytest.mark.parametrize("bands", [104, 100])
def test_its_fourth_block_strides_over_an_even_or_odd_number_of_bands(bands):
    front_end = msgspec.structs.replace(LITE_SPEC.front_end, bands=bands)
    network = build_network(msgspec.structs.replace(LITE_SPEC, front_end=front_end), 32)
    layer, rng = network.get_layer("early_4_depthwise"), np.random.default_rng(0)
    kernel, bias = (rng.normal(size=each.shape) for each in layer.get_weights())
    layer.set_weights([kernel, bias])
    x = rng.normal(size=(2, *layer.input.shape[1:])).astype("f")
    windows = sliding_window_view(x, kernel.shape[:2], axis=(1, 2))[:, :, ::2]
    expected = np.einsum("nrbcij,ijc->nrbc", windows, kernel[..., 0]) + bias
    np.testing.assert_allclose(layer(x), expected, atol=1e-4)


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
