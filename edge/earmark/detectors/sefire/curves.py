"""The two curves that say how likely a boundary is at each step: silence, and transition."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

_GLOBAL_WINDOW_S, _GLOBAL_MARGIN_DB, _LOWEST_FLOOR_DB = 20, 5, -60
_LOCAL_WINDOW_S, _LOCAL_MARGIN_DB = 6, 15
_KL_WINDOW_S, _KL_THRESHOLD_BITS, _LOWEST_PROBABILITY = 10, 4, 1e-3
_CUTOFF_HZ = 0.1
_WINDOWS_AT_ONCE = 2_048


@dataclass(frozen=True)
class Heard:
    """What is kept of a recording: some 250 bytes a second."""

    probabilities: np.ndarray  # (steps, classes)
    rms: np.ndarray  # of each 46 ms frame, as if the recording peaked at 0.9
    step_s: float
    frame_s: float
    length_s: float


@dataclass(frozen=True)
class Curves:
    silence: np.ndarray
    transition: np.ndarray
    # Row i sums the probabilities of the steps before i, each weighted by its sounding RMS.
    evidence: np.ndarray


def boundary_curves(heard: Heard) -> Curves:
    steps = len(heard.probabilities)
    times_s = (np.arange(len(heard.rms)) + 0.5) * heard.frame_s
    step_of = np.minimum((times_s / heard.step_s).astype(int), steps - 1)
    silent = _is_silent(heard, step_of)
    frames = np.maximum(1, np.bincount(step_of, minlength=steps))
    weights = np.bincount(step_of, heard.rms * ~silent, steps) / frames
    evidence = np.pad(np.cumsum(heard.probabilities * weights[:, None], axis=0), ((1, 0), (0, 0)))
    changed = _divergence_bits(evidence, round(_KL_WINDOW_S / heard.step_s)) > _KL_THRESHOLD_BITS
    silent_share = np.bincount(step_of, silent, steps) / frames
    return Curves(_low_pass(silent_share, heard.step_s), _low_pass(changed, heard.step_s), evidence)


def _is_silent(heard: Heard, step_of: np.ndarray) -> np.ndarray:
    level_db = 20 * np.log10(heard.rms + np.float32(1e-9))
    centres = np.searchsorted(step_of, np.arange(len(heard.probabilities))).clip(
        0, len(step_of) - 1
    )

    def around_db(window_s: float, quantile: float) -> np.ndarray:
        reach = round(window_s / heard.frame_s / 2)
        windows = sliding_window_view(np.pad(level_db, reach, "reflect"), 2 * reach + 1)
        parts = np.split(centres, range(_WINDOWS_AT_ONCE, len(centres), _WINDOWS_AT_ONCE))
        return np.concatenate([np.quantile(windows[part], quantile, axis=1) for part in parts])

    # An accordion can hold its level within the margin, and is no silence for that.
    ceiling_db = np.quantile(level_db, 0.9) - _LOCAL_MARGIN_DB
    global_db = np.minimum(around_db(_GLOBAL_WINDOW_S, 0.01) + _GLOBAL_MARGIN_DB, ceiling_db)
    local_db = around_db(_LOCAL_WINDOW_S, 0.5) - _LOCAL_MARGIN_DB
    return np.asarray(level_db < np.maximum(global_db, local_db).clip(_LOWEST_FLOOR_DB)[step_of])


def _divergence_bits(evidence: np.ndarray, window_steps: int) -> np.ndarray:
    """Symmetric KL between the two sides of each step. It is 0 where either side is all silent."""
    at = np.arange(len(evidence) - 1)
    left = evidence[at] - evidence[np.maximum(0, at - window_steps)]
    right = evidence[np.minimum(len(at), at + window_steps)] - evidence[at]
    p, q = (
        np.maximum(side / (side.sum(axis=1, keepdims=True) + 1e-12), _LOWEST_PROBABILITY)
        for side in (left, right)
    )
    return np.asarray(((p - q) * np.log2(p / q)).sum(axis=1) * left.any(axis=1) * right.any(axis=1))


def _low_pass(values: np.ndarray, step_s: float) -> np.ndarray:
    """A second-order Butterworth filter run forth and back, as one symmetric kernel."""
    reach = round(2 / _CUTOFF_HZ / step_s)
    phases = np.abs(np.arange(-reach, reach + 1)) * step_s * np.sqrt(2) * np.pi * _CUTOFF_HZ
    kernel = np.exp(-phases) * (np.cos(phases) + np.sin(phases))
    return np.convolve(np.pad(values.astype(float), reach, "edge"), kernel / kernel.sum(), "valid")


def peaks(curve: np.ndarray) -> np.ndarray:
    """The local maxima. A plateau has one, in its middle."""
    slopes = np.sign(np.diff(curve.round(4)))
    moving = np.flatnonzero(slopes)
    turns = np.flatnonzero(np.diff(slopes[moving]) < 0)
    return np.asarray((moving[turns] + 1 + moving[turns + 1]) // 2)
