"""Expectation-maximisation for equation 4, without ever building equation 5's posterior."""

from collections.abc import Callable

import numpy as np

from earmark.detectors.plca.model import Inference
from earmark.support.arrays import Floats

_TINY = np.float32(1e-9)  # also keeps clear of denormal numbers, which are very slow
_MAX_NOISE = 2.0  # times the floor
_WHITENING_RANGE = 30.0

Prior = Callable[[np.ndarray], np.ndarray]  # from shares to cleaner ones, as (frames, classes)


def class_shares(
    spectrogram: Floats,
    floor: Floats,
    dictionary: Floats,
    inference: Inference,
    prior: Prior | None = None,
    allowed: np.ndarray | None = None,
) -> np.ndarray:
    """P(s|t) as (frames, classes), for a (frames, bands) spectrogram.

    The noise floor is one more component, so the shares add up to less than 1, and no threshold
    depends on a microphone's gain. `allowed` informs the activations of the truth, for learning.
    """
    classes, states, exemplars, bands = dictionary.shape
    # A band counts for less, the more noise it has.
    weights = (floor / floor.mean() + 1 / _WHITENING_RANGE) ** -inference.whitening
    templates = dictionary.reshape(-1, bands) * weights
    templates *= 1 / (templates @ np.ones((bands, 1), np.float32) + _TINY)
    noise = floor * weights
    total = spectrogram @ weights + _TINY
    observed = np.ascontiguousarray((spectrogram * weights).T / total)
    most_noise = np.minimum(_MAX_NOISE * noise.sum() / total, 1)
    noise = noise / noise.sum()

    frames = len(total)
    by_class = np.full((classes, frames), 0.5 / classes, np.float32)
    by_state = np.full((classes, states, frames), 1 / states, np.float32)
    by_exemplar = np.full((classes, exemplars, frames), 1 / exemplars, np.float32)
    by_noise = most_noise / 2
    if allowed is not None:
        by_class *= allowed.T
    for _ in range(inference.iterations):
        mix = (by_class[:, None] * by_state)[:, :, None] * by_exemplar[:, None]
        modelled = (mix.reshape(-1, frames).T @ templates).T + np.outer(noise, by_noise)
        ratio = observed / (modelled + _TINY)
        fit = (templates @ ratio).reshape(mix.shape)
        exemplar_mass = by_exemplar * np.einsum("sqct,sqt->sct", fit, by_state)
        state_mass = by_state * np.einsum("sqct,sct->sqt", fit, by_exemplar)
        class_mass = by_class * state_mass.sum(axis=1)
        by_noise = np.minimum(by_noise * (noise @ ratio), most_noise)

        by_state = _normalized(state_mass, axis=1) + _TINY  # equation 8
        sparse = _normalized(exemplar_mass, axis=1) ** inference.exemplar_sparsity
        by_exemplar = _normalized(sparse, axis=1) + _TINY  # equation 10
        share = _normalized(class_mass**inference.class_sparsity, axis=0)  # equation 9
        sounding = class_mass.sum(axis=0)
        if prior and inference.prior_weight:
            cleaner = _normalized(prior((share * sounding).T).T, axis=0)
            share += inference.prior_weight * (cleaner.astype(np.float32) - share)  # equation 14
        by_class = share * sounding + _TINY
    return by_class.T if allowed is None else by_class.T * allowed


def _normalized(values: np.ndarray, axis: int) -> np.ndarray:
    return np.asarray(values / (values.sum(axis=axis, keepdims=True) + np.float32(1e-20)))
