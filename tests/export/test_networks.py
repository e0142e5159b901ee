import numpy as np
import pytest
import tensorflow as tf
from msgspec.structs import replace

from earmark_export.checkpoint import load_checkpoint
from earmark_export.networks.mobilenet import Pointwise
from earmark_export.networks.spec import NetworkSpec
from earmark_export.training.augment import spec_augment
from earmark_export.training.losses import paper_loss, weighted_cross_entropy
from earmark_export.weights import build_network, restore_network, set_weights


def test_the_papers_yoho():
    network = build_network(NetworkSpec.default("yoho-paper", ("speech", "music")), 801)
    assert (network.input_shape, network.output_shape) == ((None, 801, 64, 1), (None, 26, 6))
    assert network.count_params() == 3_931_206


@pytest.mark.parametrize(
    ("arch", "parameters"), [("cnn-tcn-paper", 80_963), ("cnn-tcn", 78_211), ("tcn", 85_635)]
)
def test_the_papers_tcns(arch, parameters):
    network = build_network(NetworkSpec.default(arch, ()), 625)
    assert network(np.zeros((1, 625, 128, 1))).shape == (1, 625, 3)
    assert network.count_params() == parameters


def test_a_pointwise_layer_trains_on_the_sums_that_it_is_exported_with():
    rng, layer = np.random.default_rng(0), Pointwise(6, "mix")
    x = rng.normal(size=(2, 5, 4, 3)).astype(np.float32)
    layer.build(x.shape)
    layer.bias.assign(rng.normal(size=6))
    assert np.allclose(layer(x, training=True), layer(x), atol=1e-5)


def test_equation_1_ignores_the_boundaries_of_an_absent_class():
    targets = tf.constant([[[1, 0.2, 1], [0, 0, 0]]])
    scores = tf.constant([[[0.8, 0.5, 0.9], [0.4, 0.7, 0.7]]])
    assert float(paper_loss(targets, scores)) == pytest.approx(0.04 + 0.09 + 0.01 + 0.16)


def test_the_weighted_loss():
    loss = weighted_cross_entropy(
        tf.constant([[[3.0, 0], [0, 1]]]), tf.math.log([[[0.2, 0.8]] * 2])
    )
    assert float(loss) == pytest.approx(-(3 * np.log(0.2) + np.log(0.8)) / 2)


@pytest.mark.parametrize("name", ["general", "music-loudness"])
def test_streaming_equals_the_whole_pass(name):
    checkpoint = load_checkpoint(name)
    spec, scene = checkpoint.spec, checkpoint.calibration.features[0, :640].astype(np.float32)
    whole = restore_network(checkpoint, 640)(scene[None, :, :, None]).numpy()[0]
    streaming = restore_network(checkpoint, spec.call_frames, carry_state=True)
    states, steps = [np.zeros(x.shape, np.float32) for x in streaming.inputs[1:]], []
    for window in scene.reshape(-1, *streaming.inputs[0].shape):
        logits, *states = (x.numpy() for x in streaming([window, *states]))
        steps.append(logits[0])
    if spec.is_tcn:
        np.testing.assert_allclose(steps[-1], whole[-256:-192], atol=1e-3)
    else:
        np.testing.assert_allclose(np.concatenate(steps), whole, atol=1e-3)


def test_a_class_that_the_checkpoint_knows_keeps_its_outputs():
    checkpoint = load_checkpoint("general")
    spec = replace(checkpoint.spec, classes=("new", "dog"))
    scene = checkpoint.calibration.features[:1, :160, :, None].astype(np.float32)
    network = build_network(spec, 160)
    set_weights(network, spec, checkpoint)
    before = restore_network(checkpoint, 160)(scene).numpy().reshape(5, 3, -1, 3)[:, :, 7]
    np.testing.assert_allclose(
        network(scene).numpy().reshape(5, 3, 2, 3)[:, :, 1], before, atol=1e-4
    )


def test_spec_augment_masks_a_little_of_a_copy():
    features = np.random.default_rng(0).normal(size=(20, 800, 64)).astype(np.float32)
    assert 0.01 < (spec_augment(np.random.default_rng(0), features) != features).mean() < 0.1
