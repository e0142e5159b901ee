"""Audio as a browser can play it, and as a person can hear it."""

import io
import math

import numpy as np
import soundfile
import soxr

from earmark.support.arrays import Floats

_RATES_HZ = (16_000, 24_000, 32_000, 48_000)
_SLOWED_TO_HZ = 12_000
_OPTIONS = {"MP3": {"compression_level": 0.85, "bitrate_mode": "CONSTANT"}, "WAV": {}}


def slowing(high_hz: float) -> int:
    """How many times ultrasound is slowed, to bring it within hearing."""
    return math.ceil(high_hz / _SLOWED_TO_HZ) if high_hz > _RATES_HZ[-1] / 2 else 1


def playable(samples: Floats, rate_hz: int, high_hz: float, format_name: str) -> bytes:
    """A WAV or an MP3. Field recordings are faint, so it is raised, by up to 30 dB."""
    slowed = slowing(high_hz)
    played_hz = next(hz for hz in _RATES_HZ if hz * slowed >= 2 * high_hz)
    samples = soxr.resample(samples, rate_hz, played_hz * slowed, "MQ")
    buffer, peak = io.BytesIO(), max(float(np.abs(samples).max(initial=0)), 0.025)
    options = {"format": format_name, **_OPTIONS[format_name]}
    with soundfile.SoundFile(buffer, "w", played_hz, 1, **options) as file:
        for start in range(0, len(samples), 2**16):
            file.write(samples[start : start + 2**16] * (0.8 / peak))
    return buffer.getvalue()
