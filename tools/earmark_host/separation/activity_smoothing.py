"""Decides from one stem's probabilities whether it plays at each step.

A pause within a sound is as long as a gap between two, so the paper's median filter joins many
events into one. `by_edges` tells the two apart by the predicted onsets and offsets.
"""

import numpy as np
from scipy.ndimage import median_filter
from scipy.special import logit

from earmark.support.arrays import Floats

_MEDIAN_STEPS = 5
_LEAST_PROBABILITY = 1e-6
_EDGE_WEIGHT, _EDGE_ALLOWANCE = 3.0, 1.0  # chosen on held-out soundtracks


def by_median(probabilities: Floats) -> np.ndarray:
    """The paper's filter and threshold."""
    return np.asarray(median_filter(probabilities, _MEDIAN_STEPS, mode="nearest") > 0.5)


def by_edges(active: Floats, onsets: Floats, offsets: Floats) -> np.ndarray:
    """From the probabilities of all three. A switch costs less where an edge is likelier."""
    active, *edges = np.clip([active, onsets, offsets], _LEAST_PROBABILITY, 1 - _LEAST_PROBABILITY)
    return best_path(logit(active), *np.maximum(0, -_EDGE_WEIGHT * np.log(edges) - _EDGE_ALLOWANCE))


def best_path(log_odds: Floats, on_costs: Floats, off_costs: Floats) -> np.ndarray:
    """The path with the most log-odds over its active steps, less the cost of each switch.

    So a gap or a sound counts by how sure it is as well as how long. This is Viterbi's algorithm
    for two states, which needs only the lead of the one over the other.
    """
    lead, forced = 0.0, []
    for odds, on, off in zip(log_odds.tolist(), on_costs.tolist(), off_costs.tolist(), strict=True):
        # Beyond these limits, the best paths to both states pass through the same one before.
        forced.append(None if -on <= lead <= off else lead > 0)
        lead = odds + min(max(lead, -on), off)
    is_active, path = lead > 0, []
    for before in reversed(forced):
        path.append(is_active)
        is_active = is_active if before is None else before
    return np.array(path[::-1], bool)
