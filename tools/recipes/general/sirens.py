"""Generated sirens: electronic, pneumatic and motor-driven, alone or several at once."""

import numpy as np

from earmark_export.data.acoustics import Rng, log_uniform
from recipes.general import tones
from recipes.general.tones import Wave

_PARTIALS = np.arange(1.0, 21)


def _sweeps(rng: Rng, t: Wave) -> Wave:
    """The pitch of a wail, a yelp or a phaser."""
    periods_s = ((2.2, 11), (0.17, 0.55), (0.05, 0.13))[rng.choice(3, p=[0.55, 0.38, 0.07])]
    cycle = (t / log_uniform(rng, *periods_s) + rng.random()) % 1
    peak, curve = rng.uniform(0.25, 0.7), rng.uniform(0.3, 4)
    rise = -np.expm1(-curve * cycle / peak) / -np.expm1(-curve)
    fall = 1 + np.expm1(-curve / 2 * (cycle - peak) / (1 - peak)) / -np.expm1(-curve / 2)
    height = rng.uniform(0.5, 1.7) * np.where(cycle < peak, rise, fall)
    return np.asarray(rng.uniform(420, 850) * (1 + height))


def _two_notes(rng: Rng, t: Wave, low_hz: float) -> Wave:
    pattern = np.array(([0, 1], [0, 1], [0, 1], [0, 1, 1], [0, 1, 0, 0])[rng.integers(5)])
    beats = t / log_uniform(rng, 0.25, 1) + rng.uniform(0, 12)
    glide_s = log_uniform(rng, 0.002, 0.06)
    high = tones.following(pattern[beats.astype(int) % len(pattern)], 0, glide_s, glide_s)
    return np.asarray(low_hz * (1 + rng.uniform(0.12, 0.5) * high))


def _switched(rng: Rng, t: Wave, rise_s: float, fall_s: float) -> Wave:
    """A speed from 0 to 1, as someone presses and lets go."""
    lengths_s = np.tile([rise_s * rng.uniform(0.8, 4), fall_s * rng.uniform(0.2, 1.2)], 80)
    ends_s = np.cumsum(lengths_s * rng.uniform(0.6, 1.4, len(lengths_s)))
    on = np.searchsorted(ends_s, t + rng.uniform(0, ends_s[1])) % 2 == 0
    return tones.following(
        on, rng.uniform(0, 0.7) if on[0] else rng.uniform(0.6, 1), rise_s, fall_s
    )


def _electronic(rng: Rng, t: Wave, doppler: Wave) -> Wave:
    """A square wave through a horn loudspeaker. The driver may change its pattern."""

    def pitch_hz() -> Wave:
        draw = rng.random()
        if draw < 0.18:
            return _two_notes(rng, t, rng.uniform(400, 1_000))
        if draw < 0.3:
            height = _switched(rng, t, log_uniform(rng, 0.2, 1), log_uniform(rng, 0.6, 4))
            return np.asarray(rng.uniform(400, 650) + rng.uniform(700, 1_100) * height)
        return _sweeps(rng, t)

    change_s = rng.uniform(1.5, 5) if rng.random() < 0.25 else np.inf
    levels = _PARTIALS[:14] ** -rng.uniform(0.4, 2.5)
    levels[1::2] *= rng.uniform(0.05, 1)
    heard_hz = np.where(t < change_s, pitch_hz(), pitch_hz()) * doppler
    return tones.harmonics(rng, heard_hz, levels, tones.resonances(rng, 700, 3_200, 3))


def _pneumatic(rng: Rng, t: Wave, doppler: Wave) -> Wave:
    """Two notes on pairs of air horns, which beat against each other."""
    pitch_hz = _two_notes(rng, t, rng.uniform(340, 520)) * doppler
    levels = _PARTIALS ** -rng.uniform(0, 1) * rng.uniform(0.4, 1, len(_PARTIALS))
    body = tones.resonances(rng, 700, 4_000, 4)
    first, second = (
        tones.harmonics(rng, pitch_hz * ratio, levels, body) for ratio in (1, rng.uniform(1, 1.04))
    )
    return np.asarray(first + rng.random() * second)


def _rotor(rng: Rng, t: Wave, doppler: Wave) -> Wave:
    """A fire engine's or a town's. It winds up in seconds, and coasts down for far longer."""
    speed = 0.15 + 0.85 * _switched(rng, t, log_uniform(rng, 0.6, 3), log_uniform(rng, 3, 16))
    speed *= 1 + log_uniform(rng, 0.0005, 0.006) * tones.wander(rng, len(t), 1.5)
    pitch_hz = log_uniform(rng, 450, 1_400) * speed * doppler
    levels = _PARTIALS[:14] ** -rng.uniform(0.5, 2) * rng.uniform(0.3, 1, 14)
    body = tones.resonances(rng, 500, 3_000, 3)
    wave = tones.harmonics(rng, pitch_hz, levels, body)
    if rng.random() < 0.45:  # a second row of ports
        wave += tones.harmonics(rng, pitch_hz * rng.choice([5 / 6, 3 / 4, 4 / 5]), levels, body)
    turning = rng.uniform(0, 0.8) * np.sin(t * rng.uniform(0.3, 1.2) + rng.uniform(0, 7))
    return np.asarray(wave * speed * np.exp(turning))


def _one_siren(rng: Rng, t: Wave) -> Wave:
    doppler, level = tones.passing(rng, t)
    make = (_electronic, _pneumatic, _rotor)[rng.choice(3, p=[0.62, 0.12, 0.26])]
    wave = make(rng, t, doppler) * level
    return np.asarray(wave / wave.std())


def siren(rng: Rng) -> Wave:
    t = tones.times_s(rng.uniform(4, 8))
    wave = _one_siren(rng, t)
    for _ in range(rng.choice(3, p=[0.68, 0.24, 0.08])):
        wave += log_uniform(rng, 0.15, 1) * _one_siren(rng, t)
    if rng.random() < 0.25:  # too loud for the microphone
        wave = np.tanh(wave * log_uniform(rng, 0.3, 4))
    if rng.random() < 0.45:
        wave = tones.far_away(rng, wave, 3)
    return tones.outdoors(rng, tones.shaped(wave, 0.02, 0.05))
