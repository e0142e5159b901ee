"""The soundscape synthesizer: isolated clips in, strongly labelled scenes out."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar, Protocol

import numpy as np

from earmark.events import Event
from earmark.support.arrays import Floats
from earmark_export.data import acoustics, radio
from earmark_export.data.entries import BACKGROUND, OTHER
from earmark_export.data.library import Library
from earmark_export.data.mixer import Mixer

_SECONDS_PER_SOUND = 4.0
_NARROW_RATE_HZ = 16_000
# Wildlife is mostly far away, so it has to be learned down into the noise.
_DISTANT = {"bird": -14.0, "insect": -6.0, "frog": -4.0}


@dataclass(frozen=True)
class Scene:
    """Mixed audio with its events."""

    kind: str
    samples: Floats
    events: list[Event]


class SceneMaker(Protocol):
    """A source of training scenes."""

    def scene(self, seed: Sequence[int], length_samples: int) -> Scene:
        """The same library and seed always give the same scene."""


class Synthesizer:
    """Scenes in which any of the classes may overlap."""

    _mixer_type: ClassVar[type[Mixer]] = Mixer

    def __init__(self, library: Library, classes: Sequence[str]) -> None:
        self._library = library
        self._classes = list(classes)
        self._wildlife = [label for label in classes if label in _DISTANT]
        self._kinds: dict[str, tuple[float, Callable[[Mixer], None]]] = {
            "events": (0.55, self._events),
            "quiet": (0.14, self._quiet),
            "room": (0.11, self._room),
        }
        if self._wildlife:
            self._kinds["outdoors"] = (0.09, self._outdoors)
        if set(radio.LABELS) <= set(classes):
            self._kinds["radio"] = (0.11, self._radio)

    def scene(self, seed: Sequence[int], length_samples: int) -> Scene:
        rng = np.random.default_rng(seed)
        shares = np.array([share for share, _ in self._kinds.values()])
        kind = str(rng.choice(list(self._kinds), p=shares / shares.sum()))
        mixer = self._mixer_type(rng, self._library, length_samples)
        self._kinds[kind][1](mixer)
        return Scene(kind, record(mixer, faint=kind == "outdoors"), mixer.events())

    def _events(self, mixer: Mixer) -> None:
        """Sounds of any class, among other sounds, over a background."""
        rng = mixer.rng
        # Speech and music have kinds of scene to themselves.
        labels = [*self._classes, *([OTHER] if OTHER in self._library else [])]
        weights = [0.6 if label in radio.LABELS else 1 for label in self._classes]
        self._in_turn(mixer, labels, [*weights, 0.35 * sum(weights)][: len(labels)])
        add_room(mixer, chance=0.25)
        add_background(mixer, 0 if rng.random() < 0.8 else rng.uniform(-45, 0))

    def _quiet(self, mixer: Mixer) -> None:
        """Nothing to report: other sounds, a bare background, or a dead input."""
        rng = mixer.rng
        if rng.random() < 0.87 and OTHER in self._library:
            self._in_turn(mixer, [OTHER], [1])
            add_room(mixer, chance=0.25)
        if rng.random() < 0.95:
            add_background(mixer, 0 if rng.random() < 0.7 else rng.uniform(-40, 0))

    def _in_turn(self, mixer: Mixer, labels: list[str], weights: list[float]) -> None:
        """One sound after another, often overlapping. At random times, more would be masked."""
        rng = mixer.rng
        start_s = rng.uniform(-1.5, 1.2)
        while start_s < mixer.length_s - 1:
            label = labels[rng.choice(len(labels), p=np.divide(weights, sum(weights)))]
            length_s = rng.uniform(1.5, 6)
            samples = mixer.draw(label, length_s, max_pause_s=2.0 if rng.random() < 0.1 else None)
            low_db = _DISTANT.get(label, 0) / 2 if rng.random() < 0.3 else 2
            spans = mixer.place(label, samples, start_s, rng.uniform(low_db, 21))
            busy_s = spans[-1][1] - start_s if spans else 0
            start_s += busy_s * rng.uniform(0.3, 1) + rng.exponential(0.45)

    def _room(self, mixer: Mixer) -> None:
        """One source that goes on, as a recorder would hear it. Mostly people, where known."""
        rng = mixer.rng
        weights = np.array([{"music": 30, "speech": 9}.get(label, 1) for label in self._classes])
        label = self._classes[rng.choice(len(weights), p=weights / weights.sum())]
        start_s = 0.0 if rng.random() < 0.7 else rng.uniform(0, 3)
        samples = mixer.draw(label, mixer.length_s - start_s, max_pause_s=1.0)
        mixer.place(label, samples, start_s, 20)
        self._add_others(mixer, rng.poisson(0.2), high_db=12)
        add_room(mixer, chance=0.75)
        add_background(mixer, rng.uniform(-25, 8))

    def _outdoors(self, mixer: Mixer) -> None:
        """A field recorder: its own hiss, perhaps some weather, and wildlife far away or none."""
        rng = mixer.rng
        weights = np.array([5 if label == "bird" else 1 for label in self._wildlife])
        for _ in range(rng.poisson(0.7 * mixer.length_s / _SECONDS_PER_SOUND)):
            label = self._wildlife[rng.choice(len(weights), p=weights / weights.sum())]
            self._scatter(mixer, label, rng.triangular(-13, -4, 16))
        self._add_others(mixer, rng.poisson(0.12 * mixer.length_s / _SECONDS_PER_SOUND), high_db=10)
        add_room(mixer, chance=0.3)
        hiss = rng.standard_normal(len(mixer.track), dtype=np.float32)
        mixer.place(BACKGROUND, acoustics.colour(rng, hiss, mixer.rate_hz, 2.5), 0, 0)
        add_background(mixer, rng.uniform(-15, 8))

    def _radio(self, mixer: Mixer) -> None:
        radio.mix_radio(mixer)
        add_room(mixer, chance=0.1)
        if mixer.rng.random() < 0.4:
            add_background(mixer, mixer.rng.uniform(-55, -15))

    def _scatter(self, mixer: Mixer, label: str, level_db: float) -> None:
        rng = mixer.rng
        length_s = rng.uniform(3, 8) if rng.random() < 0.75 else rng.uniform(1, 3)
        samples = mixer.draw(label, length_s, max_pause_s=2.0 if rng.random() < 0.15 else None)
        earliest_s = -0.35 * len(samples) / mixer.rate_hz
        mixer.place(label, samples, rng.uniform(earliest_s, mixer.length_s - 1), level_db)

    def _add_others(self, mixer: Mixer, count: int, high_db: float = 22) -> None:
        for _ in range(count if OTHER in self._library else 0):
            self._scatter(mixer, OTHER, mixer.rng.uniform(0, high_db))


def add_room(mixer: Mixer, chance: float) -> None:
    if mixer.rng.random() < chance:
        wet = acoustics.reverberate(mixer.rng, mixer.track, mixer.rate_hz)
        mixer.track = wet * (acoustics.rms(mixer.track) / acoustics.rms(wet))


def add_background(mixer: Mixer, level_db: float) -> None:
    if BACKGROUND in mixer.library and mixer.rng.random() < 0.75:
        samples = mixer.draw(BACKGROUND, mixer.length_s, max_pause_s=0)
    else:
        samples = acoustics.machine_noise(mixer.rng, len(mixer.track), mixer.rate_hz)
    mixer.place(BACKGROUND, samples, 0, level_db)


def record(mixer: Mixer, faint: bool = False) -> Floats:
    """The track as some microphone and converter would capture it."""
    rng, samples = mixer.rng, mixer.track
    if rng.random() < 0.3:
        samples = acoustics.colour(rng, samples, mixer.rate_hz, 3)
    # A higher rate is chosen for sounds that a band limit would remove, leaving only their labels.
    if rng.random() < 0.15 and mixer.rate_hz <= _NARROW_RATE_HZ:
        samples = acoustics.band_limit(rng, samples, mixer.rate_hz)
    return acoustics.digitize(rng, samples, faint)
