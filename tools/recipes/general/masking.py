"""How far a sound stands out from the noise around it."""

import numpy as np

from earmark.support.arrays import Floats

_FRAME_SAMPLES = 512


def gain_to_stand_out(sound: Floats, noise: Floats, ratio_db: float) -> float:
    """The ratio counts only the times and frequencies at which the sound has its energy.

    By RMS, a siren can be 20 dB below the rumble of traffic and still be plain to hear.
    """
    heard, masking = _power(sound), _power(noise)
    wanted = 10 ** (ratio_db / 10) * (heard * masking).sum()
    return float(np.sqrt(wanted / (np.square(heard).sum() + 1e-30)))


def _power(samples: Floats) -> np.ndarray:
    frames = samples[: len(samples) // _FRAME_SAMPLES * _FRAME_SAMPLES].reshape(-1, _FRAME_SAMPLES)
    return np.asarray(np.square(np.abs(np.fft.rfft(frames * np.hanning(_FRAME_SAMPLES)))))
