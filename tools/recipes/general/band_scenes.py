"""Scenes of accordions and brass bands, whose held chords are much like horns, and of horns."""

from collections.abc import Sequence

import numpy as np

from earmark_export.data import acoustics
from earmark_export.data.entries import MUSIC
from earmark_export.data.library import Library
from earmark_export.data.mixer import Mixer
from earmark_export.data.scenes import add_background, add_room
from recipes.general import tones
from recipes.general.scenes import GeneralSynthesizer
from recipes.general.tones import RATE_HZ, Wave
from recipes.general.tunes import TUNE_S, compose

_TABLE_SAMPLES = 2_048
_HIGHEST_HZ = 7_500
_CHORDS = ((0,), (0, -2), (0, -2), (0, -2, -4), (0, -2, -5), (0, -3, -5, -7))  # in scale degrees


class _Instrument:
    """Reeds come in slightly detuned ranks that beat. Brass slides up to its note."""

    def __init__(self, rng: acoustics.Rng) -> None:
        self._rng, is_reed = rng, rng.random() < 0.65
        harmonics = np.arange(1, 41)
        self._levels = harmonics ** -rng.uniform(0.3, 1.3) * np.exp(rng.normal(0, 0.6, 40))
        self._peak_hz = acoustics.log_uniform(rng, 700, 3_000)
        detuned = 2 ** (rng.uniform(3, 22) / 1_200)
        ranks = ((1,), (1, detuned), (1, detuned, 1 / detuned), (1, 0.5), (1, detuned, 2))
        self._ranks = ranks[rng.integers(len(ranks) if is_reed else 2)]
        self._slide = 0 if is_reed else rng.uniform(0.01, 0.05)
        self._attack_s = rng.uniform(0.015, 0.07)

    def note(self, pitch_hz: float, length_s: float) -> Wave:
        t = tones.times_s(length_s)
        wave = np.zeros(len(t))
        for rank in self._ranks:
            hz = pitch_hz * rank * np.arange(1, len(self._levels) + 1)
            levels = self._levels * (hz < _HIGHEST_HZ) / (1 + np.log2(hz / self._peak_hz) ** 2 / 2)
            phases = np.exp(2j * np.pi * self._rng.random(len(hz)))
            table = np.fft.irfft(np.append(0, levels * phases), _TABLE_SAMPLES)
            cycles = np.cumsum(hz[0] * (1 - self._slide * np.exp(-t / 0.04))) / RATE_HZ
            wave += np.interp(cycles % 1 * _TABLE_SAMPLES, range(_TABLE_SAMPLES), table)
        return tones.shaped(wave / np.sqrt(np.square(wave).mean()), self._attack_s, 0.04)


def play_band(rng: acoustics.Rng) -> Wave:
    """A tune in parallel chords, often over a bass and offbeats."""
    tune, lead = compose(rng, acoustics.log_uniform(rng, 0.14, 0.8)), _Instrument(rng)
    root_hz, legato = acoustics.log_uniform(rng, 220, 620), rng.uniform(0.7, 1.02)
    chord = _CHORDS[rng.integers(len(_CHORDS))]
    played = [
        (lead, note.degree + step, note.start_s, legato * note.length_s, 1.0)
        for note in tune.notes
        for step in chord
    ]
    if rng.random() < 0.6:
        backing, beat_s, gain = _Instrument(rng), max(0.22, tune.beat_s), rng.uniform(0.2, 1)
        roots, octave = rng.choice([0, 0, 3, 4], 12), len(tune.scale)
        played += [
            (backing, roots[beat // 4] + step - octave, beat * beat_s, 0.6 * beat_s, gain)
            for beat in range(int(TUNE_S / beat_s))
            for step in ((0, 2, 4) if beat % 2 else (-octave,))
        ]
    waves = [
        instrument.note(root_hz * 2 ** (tune.semitones(degree) / 12), max(0.12, length_s))
        * (gain * np.exp(rng.normal(0, 0.25)))
        for instrument, degree, _, length_s, gain in played
    ]
    return tones.overlay(waves, np.array([start_s for _, _, start_s, _, _ in played]))


class BandSynthesizer(GeneralSynthesizer):
    """Horns are here too, in the same rooms and streets, so that those tell nothing."""

    def __init__(self, library: Library, classes: Sequence[str], lift_db: float = 0) -> None:
        super().__init__(library, classes, lift_db)
        self._kinds = {"band": (0.6, self._band), "horn": (0.4, self._horn)}

    def _band(self, mixer: Mixer) -> None:
        rng = mixer.rng
        start_s = -rng.uniform(0, 1) if rng.random() < 0.7 else rng.uniform(0, 4)
        mixer.place(MUSIC, np.asarray(play_band(rng), np.float32), start_s, 20)
        self._surround(mixer)

    def _horn(self, mixer: Mixer) -> None:
        rng = mixer.rng
        pause_s = 1.5 if rng.random() < 0.6 else None
        mixer.place(
            "horn", mixer.draw("horn", rng.uniform(1, 7), pause_s), rng.uniform(-0.3, 4), 20
        )
        self._surround(mixer)

    def _surround(self, mixer: Mixer) -> None:
        rng = mixer.rng
        if rng.random() < 0.3:
            mixer.track = tones.far_away(rng, mixer.track, 1.5)
        if rng.random() < 0.2:
            self._scatter(mixer, "speech", rng.uniform(5, 18))
        add_room(mixer, chance=0.7)
        add_background(mixer, rng.uniform(-20, 14))
