"""Sounds as an array of microphones hears them, from far away."""

import numpy as np

SQUARE = ((-0.04, 0.04), (0.04, 0.04), (0.04, -0.04), (-0.04, -0.04))


def placed(samples, bearing_deg, places=SQUARE, rate_hz=16_000, elevation_deg=0):
    """A channel that is no microphone gets zeros."""
    angle, slant = np.radians(bearing_deg), np.cos(np.radians(elevation_deg))
    spectrum, hz = np.fft.rfft(samples), np.fft.rfftfreq(len(samples), 1 / rate_hz)
    frames = np.zeros((len(samples), len(places)), np.float32)
    for channel, place in enumerate(places):
        if len(place):
            early_s = slant * (place[0] * np.sin(angle) + place[1] * np.cos(angle)) / 343
            shifted = spectrum * np.exp(2j * np.pi * hz * early_s)
            frames[:, channel] = np.fft.irfft(shifted, len(samples))
    return frames


def wail(onset_s=1.5, offset_s=4, length_s=5, rate_hz=16_000, speed=1.0):
    times_s = np.arange(round(length_s * rate_hz)) / rate_hz
    phases = 2 * np.pi * np.cumsum(1_000 + 350 * np.sin(5 * speed * times_s)) / rate_hz
    tones = sum(np.sin(k * phases) / k for k in (1, 2, 3) if 1_350 * k < rate_hz / 2)
    return 0.05 * tones * ((times_s > onset_s) & (times_s < offset_s))


def with_hiss(frames, level=0.002, seed=0):
    return (frames + np.random.default_rng(seed).normal(0, level, frames.shape)).astype(np.float32)


def off_by(found_deg, true_deg):
    return abs((found_deg - true_deg + 180) % 360 - 180)
