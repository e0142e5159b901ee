"""A short scene made from arithmetic, so that nothing has to be downloaded."""

import io
import wave
from collections.abc import Callable, Sequence

import numpy as np

from earmark.events import Event
from earmark.support.arrays import Floats

RATE_HZ = 16_000
LENGTH_S = 19.0
SCRIPT = (Event("siren", 1.5, 6.5), Event("horn", 9.1, 10.3), Event("alarm", 13.0, 16.5))


def _tone(pitch_hz: np.ndarray, levels: Sequence[float]) -> np.ndarray:
    phase = 2 * np.pi * np.cumsum(pitch_hz) / RATE_HZ
    partials = (
        level * np.sin(number * phase) * (number * pitch_hz < 0.47 * RATE_HZ)
        for number, level in enumerate(levels, start=1)
    )
    return np.asarray(sum(partials))


def _siren(times_s: np.ndarray) -> np.ndarray:
    return _tone(1_050 + 400 * np.sin(2 * np.pi * times_s / 2.6), (1, 0.3, 0.35, 0.1, 0.1))


def _horn(times_s: np.ndarray) -> np.ndarray:
    levels = (0.6, 0.7, 0.6, 0.5, 0.6, 0.8, 0.7, 0.4, 0.2, 0.15, 0.1, 0.05)
    settling = 1 - 0.04 * np.exp(-times_s / 0.03)
    return np.asarray(_tone(415 * settling, levels) + _tone(502 * settling, levels))


def _alarm(times_s: np.ndarray) -> np.ndarray:
    """An alarm clock, with four beeps at a time. Long, shrill ones would be a smoke alarm too."""
    in_group_s = times_s % 0.76
    is_on = (in_group_s < 0.48) & (in_group_s % 0.12 < 0.06)
    beeping = np.convolve(is_on, np.ones(48) / 48, "same")
    return np.asarray(_tone(np.full(len(times_s), 2_048.0), (1, 0.1)) * beeping)


_MAKERS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "siren": _siren,
    "horn": _horn,
    "alarm": _alarm,
}


def make_scene(script: Sequence[Event] = SCRIPT, length_s: float = LENGTH_S) -> Floats:
    """The script's sounds over a faint rumble."""
    noise = np.random.default_rng(0).normal(0, 0.004, round(length_s * RATE_HZ))
    scene = np.convolve(noise, np.hanning(9) / 2, "same") + 0.2 * noise
    for event in script:
        start, stop = round(event.onset_s * RATE_HZ), round(event.offset_s * RATE_HZ)
        times_s = np.arange(stop - start) / RATE_HZ
        sound = _MAKERS[event.label](times_s)
        edges = np.minimum(1, np.minimum(times_s, times_s[::-1]) / 0.01)
        scene[start:stop] += 0.08 * sound / sound.std() * edges
    return scene.astype(np.float32)


def to_wav(samples: Floats, rate_hz: int = RATE_HZ) -> bytes:
    buffer = io.BytesIO()
    with wave.open(buffer, "wb") as file:
        file.setparams((1, 2, rate_hz, len(samples), "NONE", ""))
        file.writeframes((np.clip(samples, -1, 1) * 32_767).round().astype("<i2").tobytes())
    return buffer.getvalue()
