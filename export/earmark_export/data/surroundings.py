"""Generated sounds of a home that are steady or pitched, and so can pass for music."""

import numpy as np

from earmark.support.arrays import Floats
from earmark_export.data.acoustics import Rng, colour, gain, log_uniform, machine_noise, rms

_PERIOD_POINTS = 4_096
_MOST_HARMONICS = 80


def _wander(rng: Rng, length: int, knots: int) -> np.ndarray:
    return np.interp(np.arange(length), np.linspace(0, length, knots), rng.normal(size=knots))


def _buzz(rng: Rng, length: int, rate_hz: int, pitch_hz: float, drift: float) -> np.ndarray:
    most = min(_MOST_HARMONICS, int(0.45 * rate_hz / pitch_hz))
    harmonics = np.arange(1, 1 + round(log_uniform(rng, 1, max(1, most))), rng.choice([1, 1, 2]))
    levels = harmonics ** -rng.uniform(0, 2.2) * rng.lognormal(0, rng.uniform(0, 1), len(harmonics))
    turns = np.outer(harmonics, np.arange(_PERIOD_POINTS) / _PERIOD_POINTS)
    period = levels @ np.sin(2 * np.pi * (turns + rng.random((len(harmonics), 1))))
    cycles = (
        np.cumsum(1 + drift * _wander(rng, length, int(rng.integers(2, 30)))) * pitch_hz / rate_hz
    )
    places = cycles % 1 * _PERIOD_POINTS
    wave: np.ndarray = np.interp(places, range(_PERIOD_POINTS + 1), np.r_[period, period[0]])
    return np.asarray(wave / wave.std())


def _over_noise(rng: Rng, wave: np.ndarray, rate_hz: int, noise_db: float) -> Floats:
    noise = machine_noise(rng, len(wave), rate_hz)
    return np.asarray(wave + gain(noise_db) * noise / rms(noise), np.float32)


def mains_hum(rng: Rng, length: int, rate_hz: int) -> Floats:
    """Of a ground loop, or at twice the frequency of a transformer or a lamp."""
    wave = _buzz(rng, length, rate_hz, rng.choice([50, 60]) * rng.choice([1, 1, 2]), 0.0003)
    return _over_noise(rng, wave, rate_hz, rng.uniform(-90, 0))


def motors(rng: Rng, length: int, rate_hz: int) -> Floats:
    """Fans, pumps and compressors: a few unrelated pitches, which may throb."""
    wave = np.zeros(length)
    for _ in range(rng.integers(1, 5)):
        own = _buzz(rng, length, rate_hz, log_uniform(rng, 25, 900), log_uniform(rng, 1e-4, 0.02))
        turns = log_uniform(rng, 0.4, 25) * np.arange(length) / rate_hz
        throb = 1 + rng.random() ** 3 * np.sin(2 * np.pi * turns)
        wave += gain(rng.uniform(-18, 0)) * own * throb
    return colour(rng, _over_noise(rng, wave, rate_hz, rng.uniform(-30, 10)), rate_hz, 6)


def water(rng: Rng, length: int, rate_hz: int) -> Floats:
    """From drips to a running tap. A bubble rings briefly, and rises in pitch."""
    wave, middle_hz = np.zeros(length), log_uniform(rng, 400, 2_500)
    count, spread = 1 + int(log_uniform(rng, 0.7, 120) * length / rate_hz), rng.uniform(0.05, 0.7)
    for start in rng.integers(length, size=count):
        pitch_hz = min(0.3 * rate_hz, middle_hz * rng.lognormal(0, spread))
        decay_s = rng.uniform(4, 30) / pitch_hz
        times_s = np.arange(min(length - start, round(5 * decay_s * rate_hz))) / rate_hz
        turns = pitch_hz * times_s * (1 + rng.uniform(0, 0.06) * times_s / decay_s)
        ring = np.sin(2 * np.pi * turns) * np.exp(-times_s / decay_s)
        wave[start : start + len(ring)] += rng.lognormal(0, 0.8) * ring
    return _over_noise(rng, wave / (wave.std() + 1e-9), rate_hz, rng.uniform(-35, 5))


SURROUNDINGS = (mains_hum, motors, water)
