"""A stationary linear dynamical system, whose Kalman gains are therefore computed once.

It observes the square roots of PLCA's shares, whose errors are nearer to Gaussian.
"""

from dataclasses import dataclass

import numpy as np

_MAX_ITERATIONS = 2_000


@dataclass(frozen=True)
class Lds:
    """Equation 3. The first states are the classes' activations; any more are their velocities."""

    transition: np.ndarray  # A
    observation: np.ndarray  # B
    system_noise: np.ndarray  # Q
    observation_noise: np.ndarray  # R
    offset: np.ndarray  # what is observed when nothing sounds


class Kalman:
    """The filter and the smoother of one linear dynamical system."""

    def __init__(self, lds: Lds) -> None:
        a, b = lds.transition, lds.observation
        predicted = lds.system_noise
        for _ in range(_MAX_ITERATIONS):
            gain = np.linalg.solve(b @ predicted @ b.T + lds.observation_noise, b @ predicted).T
            filtered = predicted - gain @ b @ predicted
            before, predicted = predicted, a @ filtered @ a.T + lds.system_noise
            if np.abs(predicted - before).max() <= 1e-7 * np.abs(predicted).max():
                break
        self._transition, self._offset, self._gain = a, lds.offset, gain
        self._carry = a - gain @ b @ a
        self._back = filtered @ a.T @ np.linalg.pinv(predicted, hermitian=True)
        self._keep = np.eye(len(a)) - self._back @ a
        self.at_rest = np.zeros(len(a))
        # What a steady observation ends up as, by the filter and by the smoother.
        identity = np.eye(len(a))
        steady = np.linalg.solve(identity - self._carry, gain)
        steady_smoothed = np.linalg.solve(identity - self._back, self._keep @ steady)
        self._undo = [np.linalg.pinv(x[: len(b)], 1e-4) for x in (steady, steady_smoothed)]

    def filter(self, shares: np.ndarray, state: np.ndarray) -> np.ndarray:
        """Each frame's mean state, from (frames, classes) and the mean state before them."""
        return _recur(self._carry, (np.sqrt(shares) - self._offset) @ self._gain.T, state)

    def posterior(
        self, shares: np.ndarray, smooth: bool, state: np.ndarray | None = None
    ) -> np.ndarray:
        """The activations alone, as (frames, classes)."""
        means = self.filter(shares, self.at_rest if state is None else state)
        return (self.smooth(means) if smooth else means)[:, : shares.shape[1]]

    def prior(
        self, shares: np.ndarray, smooth: bool, state: np.ndarray | None = None
    ) -> np.ndarray:
        """Equation 13, scaled so that a steady input comes back unchanged.

        Any other gain would compound over the EM's iterations, until one class had taken all.
        """
        roots = self.posterior(shares, smooth, state) @ self._undo[smooth].T + self._offset
        return np.asarray(np.maximum(roots, 0) ** 2)

    def smooth(self, filtered: np.ndarray) -> np.ndarray:
        """The Rauch-Tung-Striebel pass back over the filter's means."""
        predicted = self._transition @ filtered[-1]
        return _recur(self._back, filtered[::-1] @ self._keep.T, predicted)[::-1]


def _recur(matrix: np.ndarray, inputs: np.ndarray, state: np.ndarray) -> np.ndarray:
    """x[t] = matrix x[t-1] + inputs[t], by doubling, as a loop over frames is slow in Python."""
    states = inputs.copy()
    states[0] += matrix @ state
    reach = 1
    while reach < len(states):
        states[reach:] += states[:-reach] @ matrix.T
        matrix, reach = matrix @ matrix, 2 * reach
    return states
