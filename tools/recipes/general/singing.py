"""Singers and choirs, made with the WORLD vocoder from the corpus's speakers and few singers."""

from dataclasses import dataclass

import numpy as np
import pyworld
from scipy import ndimage

from earmark_export.data.acoustics import Rng
from recipes.general import tones
from recipes.general.tones import RATE_HZ, Wave
from recipes.general.tunes import TUNE_S, Tune, compose

_FRAME_S = 0.01


@dataclass(frozen=True)
class Voice:
    """WORLD's three tracks, a row a frame."""

    pitch_hz: Wave
    envelope: Wave
    aperiodicity: Wave

    @classmethod
    def analyse(cls, samples: Wave) -> "Voice":
        return cls(*pyworld.wav2world(samples.astype(float), RATE_HZ, frame_period=1000 * _FRAME_S))

    def render(self, formant_ratio: float) -> Wave:
        bins = self.envelope.shape[1]
        warped = np.minimum(np.arange(bins) / formant_ratio, bins - 1).round().astype(int)
        tracks = (self.pitch_hz, self.envelope[:, warped], self.aperiodicity)
        wave = pyworld.synthesize(*map(np.ascontiguousarray, tracks), RATE_HZ, 1000 * _FRAME_S)
        return np.asarray(wave / wave.std())

    def vowels(self) -> Wave:
        """Frames at the loud centres of voiced syllables."""
        power = ndimage.gaussian_filter1d(self.envelope[:, :200].sum(axis=1), 2)
        peaks = (power == ndimage.maximum_filter1d(power, 13)) & (power > 0.05 * power.max())
        return np.flatnonzero(peaks & (self.pitch_hz > 0) & (self.aperiodicity[:, 30] < 0.5))


def _sing(rng: Rng, speaker: Voice, tune: Tune, root_hz: float, shift_degrees: int) -> Voice:
    """Each note takes a syllable: its consonant as spoken, then its vowel held on the pitch."""
    frames = round(TUNE_S / _FRAME_S)
    source, level, semitones = np.zeros(frames, int), np.zeros(frames), np.zeros(frames)
    vowels = speaker.vowels()
    syllable = rng.integers(len(vowels))
    for note in tune.notes:
        start, length = round(note.start_s / _FRAME_S), round(note.length_s / _FRAME_S) + 1
        length = min(length, frames - start)
        syllable += rng.random() < 0.8
        path = np.interp(
            np.arange(length), [0, 0.2 * length, 0.88 * length, length], [-9, -2, 3, 7]
        )
        centre = vowels[syllable % len(vowels)]
        source[start : start + length] = np.clip(
            centre + path.round(), 0, len(speaker.pitch_hz) - 1
        )
        level[start : start + length] = rng.uniform(0.5, 1) / speaker.envelope[centre].sum()
        semitones[start:] = tune.semitones(note.degree + shift_degrees) + rng.normal(0, 0.2)
    t = np.arange(frames) * _FRAME_S
    semitones = ndimage.gaussian_filter1d(semitones, rng.uniform(2, 7))
    vibrato = (
        rng.uniform(0, 0.9)
        * rng.random()
        * np.sin(2 * np.pi * rng.uniform(4.5, 7) * t + rng.uniform(0, 6))
    )
    drift = ndimage.gaussian_filter1d(rng.normal(0, rng.uniform(0.3, 1.3), frames), 5)
    pitch_hz = root_hz * 2 ** ((semitones + vibrato + drift + rng.normal(0, 0.05, frames)) / 12)
    envelope = ndimage.gaussian_filter1d(speaker.envelope[source] * level[:, None], 1.5, axis=0)
    voiced = (speaker.pitch_hz[source] > 0) & (level > 0)
    return Voice(pitch_hz * voiced, envelope + 1e-12, speaker.aperiodicity[source])


def _root_hz(rng: Rng, speaker: Voice) -> float:
    return float(np.median(speaker.pitch_hz[speaker.pitch_hz > 0]) * rng.uniform(1.1, 1.9))


def solo(rng: Rng, speaker: Voice) -> Wave:
    tune = compose(rng, rng.uniform(0.25, 0.8))
    return _sing(rng, speaker, tune, _root_hz(rng, speaker), 0).render(rng.uniform(0.93, 1.1))


def choir(rng: Rng, speakers: list[Voice]) -> Wave:
    """Two to six voices on one tune, in unison, thirds and octaves, not quite together."""
    tune = compose(rng, rng.uniform(0.35, 0.95))
    lead_hz = _root_hz(rng, speakers[0])
    singers = []
    for speaker in speakers[: rng.integers(2, 7)]:
        root_hz = lead_hz * 2 ** round(np.log2(_root_hz(rng, speaker) / lead_hz))
        part = _sing(rng, speaker, tune, root_hz, rng.choice([0, 0, -2, 2, -4]))
        singers.append(part.render(rng.uniform(0.93, 1.1)) * rng.uniform(0.5, 1))
    return tones.overlay(singers, rng.uniform(0, 0.09, len(singers)))


def recast(rng: Rng, singer: Voice) -> Wave:
    """A real performance in another voice, or in several at once."""
    singers = []
    semitones = rng.uniform(-2, 15)
    for rank in range(rng.choice([1, 1, 3, 4])):
        shift = semitones + (rng.choice([0, 0, -12, -5, -3.5]) + rng.normal(0, 0.2) if rank else 0)
        drift = ndimage.gaussian_filter1d(rng.normal(0, 0.8, len(singer.pitch_hz)), 6)
        voice = Voice(
            singer.pitch_hz * 2 ** ((shift + drift) / 12), singer.envelope, singer.aperiodicity
        )
        singers.append(voice.render(2 ** (shift / 55) * rng.uniform(0.94, 1.08)))
    return tones.overlay(singers, rng.uniform(0, 0.1, len(singers)))
