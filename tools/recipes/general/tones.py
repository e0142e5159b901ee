"""Building blocks for generated sounds."""

from collections.abc import Callable

import numpy as np
from scipy import signal

from earmark_export.data.acoustics import Rng, log_uniform

RATE_HZ = 16_000
Wave = np.ndarray


def times_s(length_s: float) -> Wave:
    return np.arange(max(16, round(length_s * RATE_HZ))) / RATE_HZ


def silence(length_s: float) -> Wave:
    return np.zeros(round(length_s * RATE_HZ))


def wander(rng: Rng, length: int, rate_hz: float) -> Wave:
    """Smooth noise of deviation about 1 that changes `rate_hz` times a second."""
    knots = rng.standard_normal(int(length / RATE_HZ * rate_hz) + 3)
    return np.asarray(np.interp(np.arange(length) * rate_hz / RATE_HZ, range(len(knots)), knots))


def harmonics(
    rng: Rng, pitch_hz: Wave, levels: Wave, body: Callable[[Wave], Wave] | None = None
) -> Wave:
    """A tone without aliasing, whose partials may pass through the response `body`."""
    phase = 2 * np.pi * np.cumsum(pitch_hz) / RATE_HZ
    tone = np.zeros(len(pitch_hz))
    for number, level in enumerate(levels[: int(RATE_HZ / 2 / pitch_hz.min())], start=1):
        partial_hz = number * pitch_hz
        weight = np.clip((RATE_HZ / 2 - partial_hz) / 200, 0, 1) * (body(partial_hz) if body else 1)
        tone += level * weight * np.sin(number * phase + rng.uniform(0, 2 * np.pi))
    return tone


def resonances(rng: Rng, low_hz: float, high_hz: float, count: int) -> Callable[[Wave], Wave]:
    """The response of a horn or a housing with a few peaks."""
    grid_hz = np.linspace(0, RATE_HZ / 2, 400)
    response = np.full(len(grid_hz), rng.uniform(0.02, 0.2))
    for _ in range(count):
        centre_hz = log_uniform(rng, low_hz, high_hz)
        width_hz = centre_hz * rng.uniform(0.06, 0.35)
        response += rng.uniform(0.4, 1) / (1 + ((grid_hz - centre_hz) / width_hz) ** 2)
    return lambda frequencies_hz: np.interp(frequencies_hz, grid_hz, response)


def shaped(wave: Wave, attack_s: float, release_s: float) -> Wave:
    position_s = np.arange(len(wave)) / RATE_HZ
    return np.asarray(
        wave * np.minimum(1, np.minimum(position_s / attack_s, position_s[::-1] / release_s))
    )


def band_noise(rng: Rng, length: int, low_hz: float, high_hz: float) -> Wave:
    band = signal.butter(2, [low_hz, min(high_hz, 7_900)], "bandpass", fs=RATE_HZ, output="sos")
    noise = signal.sosfilt(band, rng.standard_normal(length))
    return np.asarray(noise / noise.std())


def ringing(rng: Rng, length_s: float, partials_hz: Wave, decay_s: float) -> Wave:
    """A struck object."""
    t = times_s(length_s)
    wave = np.zeros(len(t))
    for partial_hz in partials_hz[partials_hz < RATE_HZ / 2]:
        decay = np.exp(-t / (decay_s * rng.uniform(0.4, 1.4)))
        wave += rng.uniform(0.2, 1) * decay * np.sin(2 * np.pi * partial_hz * t)
    return wave


def repeat(make: Callable[[], Wave], length_s: float) -> Wave:
    """Calls of `make`, one after another, for at least `length_s`."""
    pieces = [make()]
    while sum(map(len, pieces)) < length_s * RATE_HZ:
        pieces.append(make())
    return np.concatenate(pieces)


def overlay(waves: list[Wave], starts_s: Wave) -> Wave:
    starts = (starts_s * RATE_HZ).astype(int)
    mixed = np.zeros(max(start + len(wave) for wave, start in zip(waves, starts, strict=True)))
    for wave, start in zip(waves, starts, strict=True):
        mixed[start : start + len(wave)] += wave
    return mixed


def outdoors(rng: Rng, wave: Wave) -> Wave:
    """Echoes from buildings or trees, and the flutter of moving air."""
    count = rng.integers(1, 8)
    delays_s = np.append(0, rng.uniform(0.003, 0.25, count))
    levels = np.append(1, rng.uniform(0.05, 0.6, count) * np.exp(-delays_s[1:] * 10))
    echoed = overlay([wave * level for level in levels], delays_s)
    return np.asarray(echoed * np.exp(rng.uniform(0, 0.3) * wander(rng, len(echoed), 5)))
