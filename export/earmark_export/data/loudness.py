"""Scenes labelled by how loud their music is, relative to everything else."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from earmark.events import Event
from earmark_export.data import radio
from earmark_export.data.activity import Span
from earmark_export.data.entries import BACKGROUND, MUSIC, OTHER, SPEECH
from earmark_export.data.library import Library
from earmark_export.data.mixer import Mixer
from earmark_export.data.scenes import Scene, add_background, add_room, record
from earmark_export.data.surroundings import SURROUNDINGS
from earmark_export.networks.spec import LOUDNESS_CLASSES

# Music is in the foreground only where it is this much louder than what lies over it.
FOREGROUND_DB = 3.0
_GRID_S = 0.01
# Of the scenes: those of a room with no programme, and the programmes that are heard in one.
_ROOM_SHARE, _IN_A_ROOM_SHARE = 0.22, 0.1


@dataclass(frozen=True)
class _Part:
    music: list[Span]
    covered: Span | None = None  # where something else is as loud, its pauses included


class LoudnessSynthesizer:
    """Programmes in parts: music, talk or other sound, and either of those over music."""

    def __init__(self, library: Library) -> None:
        self._library = library
        self._others = [label for label in library.labels if label not in (MUSIC, BACKGROUND)]

    def scene(self, seed: Sequence[int], length_samples: int) -> Scene:
        rng = np.random.default_rng(seed)
        mixer = Mixer(rng, self._library, length_samples)
        if rng.random() < _ROOM_SHARE:
            self._add_surroundings(mixer, 0, int(rng.integers(1, 4)))
            if SPEECH in self._others and rng.random() < 0.25:
                talk = mixer.draw(SPEECH, rng.uniform(0.3, 1) * mixer.length_s, max_pause_s=2)
                mixer.place(SPEECH, talk, rng.uniform(0, mixer.length_s / 2), rng.uniform(-5, 20))
            add_room(mixer, chance=0.35)
            return Scene("loudness", record(mixer), [])
        parts = []
        start_s = -rng.uniform(0, 4) if rng.random() < 0.85 else rng.uniform(0, 5)
        while start_s < mixer.length_s:
            length_s = rng.uniform(4, 15)
            parts.append(self._part(mixer, start_s, min(length_s, mixer.length_s + 2 - start_s)))
            start_s += length_s + rng.uniform(-1, 2)
        add_room(mixer, chance=0.15)
        if rng.random() < 0.35:
            add_background(mixer, rng.uniform(-55, -18))
        if rng.random() < _IN_A_ROOM_SHARE:
            self._add_surroundings(mixer, rng.uniform(-40, -18), 1)
        return Scene("loudness", record(mixer), _label(parts, mixer.length_s))

    def _add_surroundings(self, mixer: Mixer, level_db: float, layers: int) -> None:
        """Machines, water and hum, generated or recorded. The first is the loudest."""
        rng = mixer.rng
        recorded = [label for label in (BACKGROUND, OTHER) if label in self._library]
        for _ in range(layers):
            if recorded and rng.random() < 0.6:
                label = recorded[rng.integers(len(recorded))]
                samples = mixer.draw(label, mixer.length_s, 0 if label == BACKGROUND else 1.5)
            else:
                make = SURROUNDINGS[rng.integers(len(SURROUNDINGS))]
                samples = make(rng, len(mixer.track), mixer.rate_hz)
            mixer.place(BACKGROUND, samples, 0, level_db)
            level_db -= rng.uniform(0, 15)

    def _part(self, mixer: Mixer, start_s: float, length_s: float) -> _Part:
        rng = mixer.rng
        level_db = rng.uniform(-4, 4)
        kind = rng.choice(["none", "music", "layered"], p=[0.3, 0.25, 0.45])
        label = self._others[rng.integers(len(self._others))]
        if SPEECH in self._others and rng.random() < 0.82:
            label = SPEECH
        if kind == "none":
            if BACKGROUND in self._library and rng.random() < 0.08:
                label = BACKGROUND
            samples = mixer.draw(label, length_s, max_pause_s=1.2)
            mixer.place(label, samples, start_s, level_db, radio.fades(mixer, len(samples)))
            if rng.random() < 0.2:
                # Else any steady sound beneath a voice would pass for music.
                under = rng.choice(
                    [*self._others, *[BACKGROUND] * 6 * (BACKGROUND in self._library)]
                )
                samples = mixer.draw(under, length_s, max_pause_s=0.5)
                mixer.place(under, samples, start_s, level_db - rng.uniform(5, 25))
            return _Part([])

        music = mixer.draw(MUSIC, length_s, max_pause_s=0)
        envelope, covered = radio.fades(mixer, len(music)), None
        if kind == "layered":
            lead_s, trail_s = rng.uniform(0, 0.45 * length_s, 2) * (rng.random(2) < 0.3)
            over = mixer.draw(label, length_s - lead_s - trail_s, max_pause_s=1.2)
            music_db = -rng.triangular(0, 8, 33) if rng.random() < 0.93 else rng.uniform(8, 25)
            mixer.place(label, over, start_s + lead_s, level_db - max(0, music_db))
            envelope *= radio.ducking(
                mixer, len(music), lead_s, length_s - trail_s, min(0, music_db)
            )
            if music_db < FOREGROUND_DB:
                covered = (start_s + lead_s, start_s + length_s - trail_s)
        return _Part(mixer.place(MUSIC, music, start_s, level_db, envelope), covered)


def _label(parts: Sequence[_Part], length_s: float) -> list[Event]:
    times_s = (np.arange(round(length_s / _GRID_S)) + 0.5) * _GRID_S
    columns = np.full(len(times_s), -1)
    for part in parts:
        cover_s = part.covered or (0, 0)
        behind = (cover_s[0] <= times_s) & (times_s < cover_s[1])
        for onset_s, offset_s in part.music:
            playing = (onset_s <= times_s) & (times_s < offset_s)
            columns[playing] = behind[playing]
    edges = [0, *(np.flatnonzero(np.diff(columns)) + 1).tolist(), len(columns)]
    return [
        Event(LOUDNESS_CLASSES[columns[start]], start * _GRID_S, stop * _GRID_S)
        for start, stop in pairwise(edges)
        if columns[start] >= 0
    ]
