"""One scene in the making: lays clips on a track and remembers when each class sounds."""

from collections import defaultdict

import numpy as np
import soxr

from earmark.events import Event
from earmark.support.arrays import Floats
from earmark_export.data.acoustics import Rng, colour, gain, log_uniform
from earmark_export.data.activity import Span, active_spans, join_spans
from earmark_export.data.entries import BACKGROUND, OTHER
from earmark_export.data.library import Clip, Library, draw_excerpt


class Mixer:
    """One scene's track, and the times of its classes."""

    def __init__(self, rng: Rng, library: Library, length_samples: int) -> None:
        self.rng = rng
        self.library = library
        self.rate_hz = library.rate_hz
        self.length_s = length_samples / self.rate_hz
        self.track = np.zeros(length_samples, np.float32)
        self._spans: dict[str, list[Span]] = defaultdict(list)

    def draw(self, label: str, length_s: float, max_pause_s: float | None = None) -> Floats:
        """Up to `length_s` of one clip at a varied speed and tone.

        With `max_pause_s`, more clips of the same recording follow until the length is filled.
        """
        rng = self.rng
        spread = 1.12 if label == "speech" else 1.25
        speed = log_uniform(rng, 1 / spread, spread) if rng.random() < 0.75 else 1.0
        wanted = max(self.rate_hz // 20, round(length_s * speed * self.rate_hz))
        group = self.library.draw_group(rng, label)
        pieces = [self._excerpt(group, wanted)]
        while max_pause_s is not None and (missing := wanted - sum(map(len, pieces))) > 0:
            pause = np.zeros(round(rng.random() ** 2 * max_pause_s * self.rate_hz), np.float32)
            pieces += [pause, self._excerpt(group, missing + self.rate_hz)]
        samples = np.concatenate(pieces)[:wanted]
        if speed != 1:
            samples = soxr.resample(samples, self.rate_hz * speed, self.rate_hz, quality="MQ")
        return colour(rng, samples, self.rate_hz, 3.5) if rng.random() < 0.6 else samples

    def _excerpt(self, group: list[Clip], max_samples: int) -> Floats:
        return draw_excerpt(self.rng, group, max_samples)

    def place(
        self,
        label: str,
        samples: Floats,
        start_s: float,
        level_db: float,
        envelope: Floats | None = None,
    ) -> list[Span]:
        """Add a clip, which may overhang the scene. Returns when it sounds, envelope aside."""
        start_s = float(start_s)
        spans, active_rms = active_spans(samples, self.rate_hz)
        spans = [(start_s + onset, start_s + offset) for onset, offset in spans]
        if not spans:
            return spans
        if label not in (OTHER, BACKGROUND):
            self._spans[label] += spans
        if envelope is not None:
            samples = samples * envelope
        start = round(start_s * self.rate_hz)
        audible = samples[max(0, -start) : max(0, len(self.track) - start)]
        start = max(0, start)
        self.track[start : start + len(audible)] += audible * (gain(level_db) / active_rms)
        return spans

    def events(self) -> list[Event]:
        events = []
        for label, spans in self._spans.items():
            inside = [(max(0.0, onset), min(self.length_s, offset)) for onset, offset in spans]
            events += [Event(label, *span) for span in join_spans(s for s in inside if s[0] < s[1])]
        return sorted(events, key=lambda event: event.onset_s)
