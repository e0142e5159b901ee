"""From one stem's probability at each step to whether it plays then."""

import numpy as np
from scipy.ndimage import median_filter
from scipy.special import logit

from earmark.support.arrays import Floats

_MEDIAN_STEPS = 5
_LEAST_PROBABILITY = 1e-6


def by_median(probabilities: Floats) -> np.ndarray:
    """The paper's filter and threshold."""
    return np.asarray(median_filter(probabilities, _MEDIAN_STEPS, mode="nearest") > 0.5)


def by_evidence(probabilities: Floats, switch_cost: float) -> np.ndarray:
    """The path with the most log-odds over its active steps, less a cost for each switch.

    So a gap or a sound counts by how sure it is as well as how long. This is Viterbi's algorithm
    for two states, which needs only the lead of the one over the other.
    """
    lead, leads = 0.0, []
    for odds in logit(probabilities.clip(_LEAST_PROBABILITY, 1 - _LEAST_PROBABILITY)).tolist():
        leads.append(lead := odds + min(max(lead, -switch_cost), switch_cost))
    is_active, path = lead > 0, []
    for lead in reversed(leads):
        path.append(is_active := lead > 0 if abs(lead) > switch_cost else is_active)
    return np.array(path[::-1], bool)
