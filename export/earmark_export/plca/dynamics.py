"""Learns the LDS from fully observed data (the paper's section III-D)."""

from collections.abc import Sequence

import numpy as np

from earmark.detectors.plca.lds import Lds

_RIDGE = 1e-6
_MAX_RADIUS = 0.999
# A few examples show only part of how classes are confused, so little of it is believed.
_COUPLING = 0.25
# Informed shares still flicker from frame to frame, which would teach the LDS no inertia.
_BLUR = np.hanning(12) / np.hanning(12).sum()


def fit_lds(
    observed: Sequence[np.ndarray], true: Sequence[np.ndarray], velocities: bool, distrust: float
) -> Lds:
    """Each scene's PLCA shares and truth-informed shares, as (frames, classes).

    PLCA's errors last for many frames, where the model takes them to be independent, so their
    covariance is multiplied by `distrust`.
    """
    roots = [np.apply_along_axis(np.convolve, 0, np.sqrt(z), _BLUR, "same") for z in true]
    states = [np.hstack([z, np.diff(z, axis=0, prepend=z[:1])]) if velocities else z for z in roots]
    before, after = (np.vstack([z[part] for z in states]) for part in (slice(-1), slice(1, None)))
    classes = true[0].shape[1]
    # Which sound follows which is chance in a synthetic scene, so each class moves on its own.
    transition, system_noise = _regress(before, after, classes, coupling=0)
    transition *= _MAX_RADIUS / max(_MAX_RADIUS, np.abs(np.linalg.eigvals(transition)).max())
    causes, effects = np.vstack(states), np.sqrt(np.vstack(observed))
    moved, seen = (x - x.mean(axis=0) for x in (causes, effects))
    observation, noise = _regress(moved, seen, classes, _COUPLING)
    offset = effects.mean(axis=0) - observation @ causes.mean(axis=0)
    return Lds(transition, observation, system_noise, distrust * noise, offset)


def _regress(
    causes: np.ndarray, effects: np.ndarray, classes: int, coupling: float
) -> tuple[np.ndarray, np.ndarray]:
    """Equation 11's least squares, and the covariance of what it leaves.

    Terms that join two classes are multiplied by `coupling`.
    """

    def moments(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        same = np.arange(x.shape[1])[:, None] % classes == np.arange(y.shape[1]) % classes
        return np.asarray(x.T.astype(float) @ y / len(x) * np.where(same, 1, coupling))

    gram = moments(causes, causes) + _RIDGE * np.eye(causes.shape[1])
    matrix = np.linalg.solve(gram, moments(causes, effects)).T
    rest = effects - causes @ matrix.T
    return matrix, moments(rest, rest) + _RIDGE * np.eye(rest.shape[1])
