"""What happens to sound on its way in: rooms, microphones, noise and converters."""

import numpy as np
from numpy import fft

from earmark.support.arrays import Floats

Rng = np.random.Generator


def gain(decibels: float) -> float:
    return float(10 ** (decibels / 20))


def rms(samples: Floats) -> float:
    return float(np.sqrt(np.einsum("i,i", samples, samples) / len(samples))) + 1e-9


def log_uniform(rng: Rng, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _fast_size(length: int) -> int:
    """The least size from `length` on that is a power of two times a small smooth number."""
    return min(factor << ((length - 1) // factor).bit_length() for factor in (2, 6, 10, 18, 30, 50))


def high_pass(samples: Floats, rate_hz: int, cutoff_hz: float) -> Floats:
    return _shape(samples, np.array([0.5, 0.9]) * cutoff_hz, np.array([-60, 0]), rate_hz)


def low_pass(samples: Floats, rate_hz: int, cutoff_hz: float) -> Floats:
    """Of the second order, as through a window or a wall."""
    knots_hz = np.geomspace(20, rate_hz / 2, 64)
    return _shape(samples, knots_hz, -10 * np.log10(1 + (knots_hz / cutoff_hz) ** 4), rate_hz)


def _shape(samples: Floats, knots_hz: np.ndarray, knots_db: np.ndarray, rate_hz: int) -> Floats:
    size = _fast_size(len(samples))
    response = np.interp(fft.rfftfreq(size, 1 / rate_hz), knots_hz, 10 ** (knots_db / 20))
    shaped = fft.irfft(fft.rfft(samples, size) * response.astype(np.float32), size)
    return np.asarray(shaped[: len(samples)], dtype=np.float32)


def colour(rng: Rng, samples: Floats, rate_hz: int, depth_db: float) -> Floats:
    """A random tilt and smooth ripple across the spectrum."""
    knots_hz = np.geomspace(60, rate_hz / 2, 12)
    knots_db = depth_db * (rng.normal(0, 0.7, 12) + rng.normal() * np.linspace(-1, 1, 12))
    return _shape(samples, knots_hz, knots_db, rate_hz)


def band_limit(rng: Rng, samples: Floats, rate_hz: int) -> Floats:
    """A small microphone, a telephone or a low-rate codec."""
    knots_hz = np.geomspace(20, rate_hz / 2, 96)
    low_hz, high_hz = log_uniform(rng, 60, 450), rng.uniform(0.21, 0.55) * rate_hz
    loss = (1 + (low_hz / knots_hz) ** 4) * (1 + (knots_hz / high_hz) ** rng.choice([8, 40]))
    return _shape(samples, knots_hz, -10 * np.log10(loss), rate_hz)


def reverberate(rng: Rng, samples: Floats, rate_hz: int) -> Floats:
    """Anything from a cabin to a church: early echoes, then noise whose treble dies first."""
    decay_s = log_uniform(rng, 0.15, 1.8)
    times_s = np.arange(round(min(decay_s, 1.2) * rate_hz), dtype=np.float32) / rate_hz
    bright = rng.standard_normal(len(times_s), dtype=np.float32)
    dull = np.convolve(bright, np.hanning(8) / 2, "same")
    response = (bright * np.exp(-4 * times_s / decay_s) + dull) * np.exp(-6.9 * times_s / decay_s)
    response[: rate_hz // 250] = 0
    response[rng.integers(rate_hz // 400, rate_hz // 20, 6)] += rng.normal(0, 5, 6)
    response *= gain(rng.uniform(-16, 5)) / np.sqrt(np.square(response).sum())
    response[0] = 1
    size = _fast_size(len(samples) + len(response))
    spectrum = fft.rfft(samples, size) * fft.rfft(response.astype(np.float32), size)
    return np.asarray(fft.irfft(spectrum, size)[: len(samples)], dtype=np.float32)


def machine_noise(rng: Rng, length: int, rate_hz: int) -> Floats:
    """Hiss, rumble, or the hum of mains and ground loops."""
    knots_hz = np.geomspace(20, rate_hz / 2, 24)
    knots_db = rng.uniform(-7, 1) * np.log2(knots_hz / 500) + rng.normal(0, 2, 24)
    noise = _shape(rng.standard_normal(length, dtype=np.float32), knots_hz, knots_db, rate_hz)
    noise /= rms(noise)
    if rng.random() < 0.35:
        # A tenth of a second holds whole periods of both mains frequencies.
        phases = 2 * np.pi * rng.choice([50, 60]) * np.arange(rate_hz // 10) / rate_hz
        harmonics = np.arange(1, 1 + rng.choice([1, 3, 8, 20, 60]), rng.integers(1, 3))
        levels = harmonics ** -rng.uniform(0.5, 2) * rng.uniform(0.3, 1, len(harmonics))
        hum = np.resize(levels @ np.sin(harmonics[:, None] * phases), length).astype(np.float32)
        noise = noise * gain(rng.uniform(-70, 0)) + hum / rms(hum)
    return noise


def digitize(rng: Rng, samples: Floats, faint: bool = False) -> Floats:
    """Set a peak between -55 dBFS and hard clipping, then round as a converter would.

    Field recorders leave much headroom, so `faint` audio goes down to the last few bits.
    """
    draw = rng.random()
    low_db, high_db = (0, 20) if draw < 0.07 else (-55, -25) if draw < 0.3 else (-25, 0)
    if faint:
        low_db, high_db = (-64, -45) if draw < 0.6 else (-45, -15)
    peak = float(np.abs(samples).max()) + 1e-9
    samples = np.clip(samples * (gain(rng.uniform(low_db, high_db)) / peak), -1, 1)
    if low_db > -30 and rng.random() < 0.05:
        companded = np.round(np.log1p(255 * np.abs(samples)) * 23) / 23  # 8-bit mu-law
        samples = np.sign(samples) * np.expm1(companded) / 255
    return np.asarray(np.round(samples * 32768) / 32768, dtype=np.float32)
