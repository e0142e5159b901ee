"""The gains of equations 2 to 4."""

from collections.abc import Mapping

import numpy as np

from earmark_host.separation.spec import STEMS

_SILENT_SHARE = 1e-10


def gains_for_snr(
    products: np.ndarray, kept: str, snr_db: float | Mapping[str, float]
) -> np.ndarray:
    """`products` are the stems' inner products. One SNR is against the other two together."""
    own = np.array([stem == kept for stem in STEMS])
    energy = float(products[own, own][0])

    def gain(others: np.ndarray, decibels: float) -> float:
        against = float(others @ products @ others)
        # Silence cannot be raised to any level, and rounding noise must not be.
        return (
            (energy / against) ** 0.5 * 10 ** (-decibels / 20)
            if against > _SILENT_SHARE * energy
            else 0
        )

    if not isinstance(snr_db, Mapping):
        return np.where(own, 1.0, gain(1.0 - own, snr_db))
    alone = np.eye(len(STEMS))
    gains = [gain(alone[i], snr_db[stem]) if stem in snr_db else 0 for i, stem in enumerate(STEMS)]
    return np.where(own, 1.0, gains)
