"""Loudness by ITU-R BS.1770, for audio of any length."""

import numpy as np
import pyloudnorm

from earmark.support.arrays import Floats

WORKING_LUFS = -27.0  # what MRX is given, as in the authors' code
_BLOCK_S = 0.4
_PROBE_RMS = 0.1
_SILENT_RMS = 1e-8


def gain_to(target_lufs: float, samples: Floats, rate_hz: int) -> float:
    """The factor that brings mono samples to a loudness. For silence it is 1."""
    rms = float(np.sqrt(np.mean(np.square(samples, dtype=np.float64)))) if len(samples) else 0.0
    if rms < _SILENT_RMS:
        return 1.0
    # The meter gates out all below -70 LUFS, and refuses less than a block.
    length = max(len(samples), round(_BLOCK_S * rate_hz) + 1)
    probe = np.resize(samples, length) * (_PROBE_RMS / rms)
    # Its filter removes DC and rumble, which must not be blown up for that.
    lufs = max(-45.0, pyloudnorm.Meter(rate_hz).integrated_loudness(probe))
    return float(_PROBE_RMS / rms * 10 ** ((target_lufs - lufs) / 20))
