"""Bends a recording into a sound that may be of any class, or of none.

The library has few sounds near the edge of a class. A violin that glides is nearly a siren, and a
knock in a loop nearly a bell or a frog. Only the teachers can say which side each is on.
"""

import numpy as np
import soxr

from earmark.support.arrays import Floats
from earmark_export.data.acoustics import Rng, colour, log_uniform
from recipes.general import tones
from recipes.general.tones import RATE_HZ, Wave

_CYCLE_SAMPLES = 2_048
_CONTOUR_STRIDE = 16  # a pitch changes slowly, so it is worked out for every 16th sample


def warp(rng: Rng, samples: Wave, length_s: float) -> Floats:
    """At most `length_s` of it: slower, quicker, backwards, drawn out, looped or gliding."""
    length = round(length_s * RATE_HZ)
    if rng.random() < 0.7:
        speed = float(np.exp(rng.triangular(-1.3, 0, 1.3)))
        samples = soxr.resample(samples[: round(length * speed)], RATE_HZ * speed, RATE_HZ, "MQ")
    if rng.random() < 0.15:
        samples = samples[::-1]
    draw = rng.random()
    if draw < 0.2:
        samples = _looped(rng, samples, length)
    elif draw < 0.4:
        samples = _drawn_out(rng, samples, length)
    if rng.random() < (0.7 if 0.2 <= draw < 0.4 else 0.12):
        positions = np.cumsum(_contour(rng, len(samples)))
        samples = np.interp(positions[positions < len(samples)], np.arange(len(samples)), samples)
    return np.asarray(np.pad(samples[:length], (0, 16)), np.float32)


def any_tone(rng: Rng, length_s: float) -> Floats:
    """One to three voices, of any pitch, timbre, contour and rhythm."""
    length = round(length_s * RATE_HZ)
    pitch_hz = np.exp(rng.triangular(4.4, 6.6, 8.4)) * _contour(rng, length)
    pitch_hz *= 1 + log_uniform(rng, 0.0003, 0.02) * tones.wander(rng, length, rng.uniform(2, 90))
    wave = _voice(rng, pitch_hz)
    for _ in range(rng.choice(3, p=[0.5, 0.35, 0.15])):
        other_hz = pitch_hz if rng.random() < 0.7 else pitch_hz.mean() * _contour(rng, length)
        wave += log_uniform(rng, 0.15, 1) * _voice(rng, other_hz * rng.uniform(0.7, 1.4))
    if rng.random() < 0.3:
        cycle = np.arange(length) / RATE_HZ / log_uniform(rng, 0.03, 1.5) % 1
        on = np.minimum(cycle, rng.uniform(0.2, 0.9) - cycle) / log_uniform(rng, 0.01, 0.3)
        wave *= on.clip(0, 1)
    wave *= np.exp(rng.uniform(0, 0.7) * tones.wander(rng, length, log_uniform(rng, 0.5, 8)))
    return colour(rng, tones.shaped(wave, 0.02, 0.05).astype(np.float32), RATE_HZ, 6)


def _voice(rng: Rng, pitch_hz: Wave) -> Wave:
    pitch_hz = np.minimum(pitch_hz, 0.45 * RATE_HZ)
    partials = np.arange(1.0, min(40, RATE_HZ / 2 / pitch_hz.max()))
    levels = partials ** -rng.uniform(0, 3) * rng.uniform(0.2, 1, len(partials))
    levels[1::2] *= rng.uniform(0.05, 1)
    phases = np.exp(2j * np.pi * rng.random(len(partials)))
    cycle = np.fft.irfft(np.append(0, levels * phases), _CYCLE_SAMPLES)
    positions = (np.cumsum(pitch_hz) * (_CYCLE_SAMPLES / RATE_HZ)).astype(int) % _CYCLE_SAMPLES
    return np.asarray(cycle[positions] / cycle.std())


def _contour(rng: Rng, length: int) -> Wave:
    """A factor of pitch for each sample: steady, drifting, sweeping or stepping."""
    t = np.arange(0, length, _CONTOUR_STRIDE) / RATE_HZ
    cycles = t / log_uniform(rng, 0.12, 20) + rng.random()
    knots = rng.uniform(-1, 1, int(cycles[-1] * 2) + 2)
    shapes = (
        np.interp(t, (0, t[-1]), knots[:2]),
        np.interp(cycles * 2, range(len(knots)), knots),
        np.sin(2 * np.pi * cycles),
        np.interp(cycles % 1, (0, rng.uniform(0.05, 0.95), 1), (-1, 1, -1)),
        np.tanh(20 * np.sin(2 * np.pi * cycles)),
    )
    shape = shapes[rng.choice(len(shapes), p=[0.3, 0.25, 0.17, 0.2, 0.08])]
    return np.exp(log_uniform(rng, 0.015, 0.7) * shape).repeat(_CONTOUR_STRIDE)[:length]


def _loud_part(rng: Rng, samples: Wave, length: int) -> Wave:
    power = np.square(samples, dtype=float) + 1e-20
    start = max(0, int(np.searchsorted(np.cumsum(power), rng.random() * power.sum())) - length // 4)
    part = samples[start : start + length]
    return np.pad(part, (0, length - len(part)))


def _looped(rng: Rng, samples: Wave, length: int) -> Wave:
    period_s = log_uniform(rng, 0.025, 1)
    part = _loud_part(rng, samples, round(period_s * rng.uniform(0.3, 1.5) * RATE_HZ))
    part = tones.shaped(part, 0.002, log_uniform(rng, 0.003, period_s))
    starts_s = np.arange(0, length / RATE_HZ, period_s)
    starts_s += rng.uniform(0, period_s * log_uniform(rng, 0.002, 0.4), len(starts_s))
    if rng.random() < 0.5:  # in bursts
        burst_s = period_s * rng.uniform(3, 30)
        starts_s = starts_s[starts_s % burst_s < burst_s * rng.uniform(0.3, 0.8)]
    levels = np.exp(rng.normal(0, rng.uniform(0, 0.4), len(starts_s)))
    return tones.overlay([part * level for level in levels], starts_s)


def _drawn_out(rng: Rng, samples: Wave, length: int) -> Wave:
    """Overlapping grains of one moment, which keep its pitch and timbre."""
    grain = round(log_uniform(rng, 0.06, 0.3) * RATE_HZ)
    part, window = _loud_part(rng, samples, 2 * grain), np.hanning(grain)
    starts_s = np.arange(0, length, grain // 3) / RATE_HZ
    grains = [part[at : at + grain] * window for at in rng.integers(grain, size=len(starts_s))]
    return tones.overlay(grains, starts_s)
