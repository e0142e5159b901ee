"""Polyphonic scenes of isolated clips, at known event-to-background ratios."""

from collections.abc import Sequence

import numpy as np

from earmark_export.data.acoustics import gain
from earmark_export.data.entries import OTHER
from earmark_export.data.library import Library
from earmark_export.data.mixer import Mixer
from earmark_export.data.scenes import Scene, add_background

_SECONDS_PER_EVENT = 1.4
_RATIO_RANGE_DB = (-8, 16)


class Collage:
    def __init__(self, library: Library, classes: Sequence[str]) -> None:
        self._library = library
        self._labels = [*classes, *([OTHER] if OTHER in library else [])]

    def scene(self, seed: Sequence[int], length_samples: int) -> Scene:
        rng = np.random.default_rng(seed)
        mixer = Mixer(rng, self._library, length_samples)
        # With few classes, each must still be silent most of the time.
        count = round(mixer.length_s / _SECONDS_PER_EVENT * min(1, len(self._labels) / 8))
        ratio_db = rng.triangular(_RATIO_RANGE_DB[0], 0, _RATIO_RANGE_DB[1])
        for label in np.resize(rng.permutation(self._labels), max(1, count)).tolist():
            samples = mixer.draw(label, rng.uniform(2, 4))
            start_s = rng.uniform(0, max(0, mixer.length_s - len(samples) / mixer.rate_hz))
            mixer.place(label, samples, start_s, ratio_db + rng.uniform(-2, 2))
        add_background(mixer, 0)
        return Scene("collage", mixer.track * gain(-40), mixer.events())
