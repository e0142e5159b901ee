"""Building blocks for generated sounds."""

from collections.abc import Callable

import numpy as np
from scipy import signal

from earmark_export.data.acoustics import Rng, log_uniform, low_pass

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


def following(switched_on: Wave, start: float, rise_s: float, fall_s: float) -> Wave:
    """The speed, from 0 to 1, of a motor that is switched on and off."""
    pieces = []
    for run in np.split(switched_on, np.flatnonzero(np.diff(switched_on)) + 1):
        goal, lag_s = (1, rise_s) if run[0] else (0, fall_s)
        pieces.append(goal + (start - goal) * np.exp(-np.arange(len(run)) / RATE_HZ / lag_s))
        start = pieces[-1][-1]
    return np.concatenate(pieces)


def passing(rng: Rng, t: Wave, chance: float = 0.5) -> tuple[Wave, Wave]:
    """The Doppler factor and the level of a vehicle, which drives by with this chance."""
    speed_m_s = rng.uniform(3, 28) * (rng.random() < chance)
    along_m = speed_m_s * (t - rng.uniform(-0.3, 1.3) * t[-1])
    distance_m = np.hypot(along_m, rng.uniform(12, 60))
    return 343 / (343 + speed_m_s * along_m / distance_m), distance_m.min() / distance_m


def harmonics(
    rng: Rng, pitch_hz: Wave, levels: Wave, body: Callable[[Wave], Wave] | None = None
) -> Wave:
    """A tone without aliasing, whose partials may pass through the response `body`."""
    # Single precision is several times quicker, and exact enough within one cycle.
    phase = (2 * np.pi * (np.cumsum(pitch_hz) / RATE_HZ % 1)).astype(np.float32)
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


def far_away(rng: Rng, wave: Wave, longest_echo_s: float) -> Wave:
    """From streets away: mostly echoes, which smear a tone, and little treble. No longer."""
    decay_s = log_uniform(rng, 0.3, longest_echo_s)
    t = times_s(decay_s)
    response = rng.standard_normal(len(t)) * np.exp(-6.9 * t / decay_s + wander(rng, len(t), 30))
    response *= log_uniform(rng, 0.4, 6) / np.sqrt(np.square(response).sum())
    response[0] = 1
    wet = signal.oaconvolve(wave.astype(np.float32), response.astype(np.float32))[: len(wave)]
    wet *= np.exp(rng.uniform(0, 0.5) * wander(rng, len(wet), 2))
    return low_pass(wet, RATE_HZ, log_uniform(rng, 1_200, 8_000))
