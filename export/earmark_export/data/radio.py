"""Speech and music mixed as on the radio: one after the other, or the music ducked beneath."""

import numpy as np

from earmark.support.arrays import Floats
from earmark_export.data.acoustics import gain
from earmark_export.data.mixer import Mixer

LABELS = ("speech", "music")


def mix_radio(mixer: Mixer) -> None:
    rng = mixer.rng
    start_s = -rng.uniform(0, 6)
    while start_s < mixer.length_s:
        length_s = rng.uniform(4, 14)
        shown_s = min(length_s, mixer.length_s + 1 - start_s)
        if rng.random() < 0.5:
            _layered(mixer, start_s, shown_s)
        else:
            label = LABELS[rng.integers(2)]
            samples = mixer.draw(label, shown_s, max_pause_s=1.2 if label == "speech" else 0)
            mixer.place(label, samples, start_s, rng.uniform(-3, 3), fades(mixer, len(samples)))
        # A negative gap is a cross-fade.
        start_s += length_s + rng.uniform(-1, 1.5)


def _layered(mixer: Mixer, start_s: float, length_s: float) -> None:
    rng = mixer.rng
    music = mixer.draw("music", length_s, max_pause_s=0)
    lead_s, trail_s = rng.uniform(0, 0.4 * length_s, 2) * (rng.random(2) < 0.5)
    speech = mixer.draw("speech", length_s - lead_s - trail_s, max_pause_s=1.2)
    envelope = ducking(mixer, len(music), lead_s, length_s - trail_s, -rng.triangular(4, 8, 33))
    mixer.place("music", music, start_s, 0, envelope * fades(mixer, len(music)))
    mixer.place("speech", speech, start_s + lead_s, 0)


def ducking(mixer: Mixer, length: int, from_s: float, until_s: float, level_db: float) -> Floats:
    ramp_s = mixer.rng.uniform(0.05, 1)
    return np.interp(
        np.arange(length) / mixer.rate_hz,
        [from_s - ramp_s, from_s, until_s, until_s + ramp_s],
        [1, gain(level_db), gain(level_db), 1],
    ).astype(np.float32)


def fades(mixer: Mixer, length: int) -> Floats:
    """A fade in and a fade out of up to 1 s: linear, concave, convex or S-shaped."""
    envelope = np.ones(length, np.float32)
    for end in (envelope, envelope[::-1]):
        ramp = np.linspace(0, 1, min(length // 2, int(mixer.rng.integers(mixer.rate_hz))))
        shapes = (ramp, ramp**2, 1 - (1 - ramp) ** 2, ramp**2 * (3 - 2 * ramp))
        end[: len(ramp)] *= shapes[mixer.rng.integers(4)]
    return envelope
