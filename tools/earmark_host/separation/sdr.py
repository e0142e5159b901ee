"""The scale-invariant signal-to-distortion ratio (Le Roux et al., 2019)."""

import numpy as np


def si_sdr_db(stems: np.ndarray, estimates: np.ndarray) -> np.ndarray:
    """Over the last axis."""
    stems, estimates = stems.astype(np.float64), estimates.astype(np.float64)
    fit = (stems * estimates).sum(-1, keepdims=True) / ((stems**2).sum(-1, keepdims=True) + 1e-20)
    wanted, unwanted = ((x**2).sum(-1) + 1e-20 for x in (fit * stems, estimates - fit * stems))
    return np.asarray(10 * np.log10(wanted / unwanted))


def improvement_db(stems: np.ndarray, estimates: np.ndarray) -> np.ndarray:
    """For each of (stems, samples), over giving the mixture as it is."""
    return np.asarray(si_sdr_db(stems, estimates) - si_sdr_db(stems, stems.sum(axis=0)))
