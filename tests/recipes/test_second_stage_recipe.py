import keras
import numpy as np
import pytest
from keras import layers

from earmark.features.log_mel import log_mel
from earmark.inference.card import DataCredit, Provenance
from recipes.general.add_second import best_bias, credited
from recipes.general.band_scenes import play_band
from recipes.general.rounding import round_kernels
from recipes.general.spec import SPEC


def test_the_bias_makes_a_score_the_share_that_is_right():
    present = np.arange(100) < 20
    assert best_bias(np.ones(100), present, np.ones(100)) == pytest.approx(
        np.log(20 / 80) - 1, abs=1e-3
    )


@pytest.mark.parametrize("seed", range(5))
def test_a_band_plays_for_the_whole_scene_and_changes_its_notes(seed):
    wave = play_band(np.random.default_rng(seed))
    assert np.isfinite(wave).all()
    seconds = (
        log_mel(wave[: 8 * 16_000].astype("f"), SPEC.front_end).reshape(8, 100, -1).max(axis=1)
    )
    assert seconds.max(axis=1).min() > seconds.max() - 12
    assert np.abs(np.diff(seconds, axis=0)).max() > 1


def test_a_model_is_credited_with_the_data_of_both_stages():
    old, kept, new, added = (
        DataCredit(source, ("CC0",), minutes)
        for source, minutes in [("b", 1), ("c", 2), ("b", 3), ("a", 4)]
    )
    both = credited(Provenance("mn04", data=(old, kept)), [new, added])
    assert both == Provenance("mn04", data=(added, new, kept))


def as_the_converter_rounds(layer):
    kernel = layer.kernel.numpy()
    axes = (0, 1, 3) if isinstance(layer, layers.DepthwiseConv2D) else (0, 1, 2)
    scales = np.abs(kernel).max(axis=axes, keepdims=True) / 127
    return np.rint(kernel / scales) * scales


@pytest.mark.parametrize("seed", range(3))
def test_kernels_that_are_rounded_together_lie_on_the_levels_and_lose_far_less(seed):
    keras.utils.set_random_seed(seed)
    convolutions = [
        layers.Conv2D(6, 3, 2),
        layers.DepthwiseConv2D(3, padding="same"),
        layers.Conv2D(4, 1),
    ]
    features = outputs = keras.Input((24, 20, 1))
    for layer in convolutions:
        outputs = layer(outputs)
    network = keras.Model(features, outputs)
    # As in a spectrogram, neighbours are alike and far from zero.
    noise = np.random.default_rng(seed).normal(size=(48, 24, 20))
    seen, unseen = np.split((8 + noise.cumsum(axis=1).cumsum(axis=2) / 4).astype("f"), [32])
    weights, exact = network.get_weights(), network(unseen[..., None]).numpy()

    def error():
        return np.sqrt(np.mean(np.square(network(unseen[..., None]) - exact)))

    for layer in convolutions:
        layer.kernel.assign(as_the_converter_rounds(layer))
    alone = error()
    network.set_weights(weights)
    round_kernels(network, seen)
    assert 0 < error() < 0.6 * alone
    for layer in convolutions:
        np.testing.assert_allclose(layer.kernel, as_the_converter_rounds(layer), atol=1e-6)
