"""Each class's threshold, for the best frame F1 on the practice scenes."""

import numpy as np

_CANDIDATES = np.geomspace(0.004, 0.9, 80)
_NEIGHBOURS = np.hanning(9) / 4


def best_thresholds(activations: np.ndarray, truth: np.ndarray) -> tuple[list[float], float]:
    """Both are (frames, classes). Also returns the mean F1 that the thresholds give."""
    thresholds, scores = [], []
    for values, present in zip(activations.T, truth.T, strict=False):
        found, matched = (
            len(x) - np.searchsorted(np.sort(x), _CANDIDATES) for x in (values, values[present])
        )
        f1 = 2 * matched / np.maximum(1, found + present.sum())
        # The middle of a plateau holds on new audio, where a lone peak does not.
        best = np.convolve(f1, _NEIGHBOURS, "same").argmax() if f1.any() else -1
        thresholds.append(round(float(_CANDIDATES[best]), 4))
        scores.append(f1[best])
    return thresholds, float(np.mean(scores))
