"""Scenes from labelled recordings: remixed for training, and as they are for validation."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np
import soxr

from earmark.events import Event
from earmark.support.arrays import Floats
from earmark_export.data.acoustics import Rng, colour, gain, log_uniform, rms
from earmark_export.data.library import Clip
from earmark_export.data.scenes import Scene

_SPEED_SPREAD = 1.08
_FADE_S = 0.01
_MIN_HEARD_S = 0.005


class _Recordings:
    def __init__(self, clips: Sequence[Clip], rate_hz: int) -> None:
        self._clips, self._rate_hz = clips, rate_hz
        lengths = np.array([len(clip.samples) for clip in clips])
        self._chances = lengths / lengths.sum()
        by_class: dict[str, dict[str, list[tuple[Clip, Event]]]]
        by_class = defaultdict(lambda: defaultdict(list))
        for clip in clips:
            for event in clip.entry.events:
                by_class[event.label][clip.entry.group].append((clip, event))
        self._examples = [list(groups.values()) for groups in by_class.values()]

    def _draw(self, rng: Rng, example_share: float) -> tuple[Clip, float]:
        """A piece and a moment in it: any at all, or one in an event, each class as often."""
        if self._examples and rng.random() < example_share:
            groups = self._examples[rng.integers(len(self._examples))]
            examples = groups[rng.integers(len(groups))]
            clip, event = examples[rng.integers(len(examples))]
            return clip, rng.uniform(event.onset_s, event.offset_s)
        clip = self._clips[rng.choice(len(self._clips), p=self._chances)]
        return clip, rng.uniform(0, len(clip.samples) / self._rate_hz)

    def _excerpt(
        self, rng: Rng, clip: Clip, moment_s: float, length_s: float
    ) -> tuple[Floats, list[Event]]:
        wanted = round(length_s * self._rate_hz)
        start = round((moment_s - rng.uniform(0.1, 0.9) * length_s) * self._rate_hz)
        start = max(0, min(start, len(clip.samples) - wanted))
        samples = clip.samples[start : start + wanted].astype(np.float32)
        events = _moved(clip.entry.events, -start / self._rate_hz, len(samples) / self._rate_hz)
        return samples, list(events)

    def _lay(self, track: Floats, start: int, samples: Floats, events: list[Event]) -> list[Event]:
        """Add an excerpt, which may overhang the track, with no click at its ends."""
        ramp = np.linspace(0, 1, min(len(samples) // 2, round(_FADE_S * self._rate_hz)))
        samples[: len(ramp)] *= ramp
        samples[::-1][: len(ramp)] *= ramp
        audible = samples[max(0, -start) : len(track) - start]
        track[max(0, start) :][: len(audible)] += audible
        return list(_moved(events, start / self._rate_hz, len(track) / self._rate_hz))


class Playlist(_Recordings):
    """Recordings end to end, untouched, with the classes nearly as rare as they really are."""

    def __init__(
        self,
        clips: Sequence[Clip],
        rate_hz: int,
        example_share: float = 0.25,
        longest_s: float = 16,
    ) -> None:
        super().__init__(clips, rate_hz)
        self._example_share, self._longest_s = example_share, longest_s

    def scene(self, seed: Sequence[int], length_samples: int) -> Scene:
        rng = np.random.default_rng(seed)
        track, events, start = np.zeros(length_samples, np.float32), [], 0
        while start < length_samples:
            clip, moment_s = self._draw(rng, self._example_share)
            samples, own = self._excerpt(rng, clip, moment_s, rng.uniform(0.5, 1) * self._longest_s)
            events += self._lay(track, start, samples * np.float32(clip.peak), own)
            start += len(samples)
        return Scene("recordings", track, _united(events))


class Remix(_Recordings):
    """One or two layers of excerpts, so that no class can be known by its background."""

    def __init__(self, clips: Sequence[Clip], rate_hz: int) -> None:
        super().__init__(clips, rate_hz)
        self._floors = {id(clip): noise_floor(clip.samples, rate_hz) for clip in clips}

    def scene(self, seed: Sequence[int], length_samples: int) -> Scene:
        rng = np.random.default_rng(seed)
        track = np.zeros(length_samples, np.float32)
        events = self._layer(rng, track, 0, example_share=0.6)
        if rng.random() < 0.7:
            events += self._layer(rng, track, rng.uniform(-12, 2), example_share=0.35)
        if rng.random() < 0.6:
            track = colour(rng, track, self._rate_hz, 3)
        # As loud as the user's own recorder makes things, give or take.
        like = self._clips[int(rng.integers(len(self._clips)))]
        track *= like.peak * self._floors[id(like)] * gain(rng.uniform(-10, 10))
        track /= max(1, np.abs(track).max())
        return Scene("remix", track, _united(events))

    def _layer(self, rng: Rng, track: Floats, level_db: float, example_share: float) -> list[Event]:
        rate_hz, events = self._rate_hz, []
        start = -round(rng.random() * rate_hz / 2)
        while start < len(track):
            clip, moment_s = self._draw(rng, example_share)
            samples, own = self._excerpt(rng, clip, moment_s, rng.uniform(1.5, 5))
            if rng.random() < 0.8:
                speed = log_uniform(rng, 1 / _SPEED_SPREAD, _SPEED_SPREAD)
                samples = soxr.resample(samples, rate_hz * speed, rate_hz, quality="LQ")
                own = [Event(e.label, e.onset_s / speed, e.offset_s / speed) for e in own]
            samples *= gain(level_db + rng.uniform(-3, 3)) / self._floors[id(clip)]
            events += self._lay(track, start, samples, own)
            start += max(1, len(samples))
        return events


def noise_floor(samples: np.ndarray, rate_hz: int) -> float:
    """The RMS of the quieter moments, but at most 40 dB below the whole."""
    frame = min(len(samples), rate_hz // 20)
    frames = samples[: len(samples) // frame * frame].astype(np.float32).reshape(-1, frame)
    quiet = float(np.sqrt(np.quantile(np.square(frames).mean(axis=1), 0.3)))
    return max(quiet, rms(frames.ravel()) / 100)


def _moved(events: Sequence[Event], by_s: float, limit_s: float) -> Iterator[Event]:
    for event in events:
        onset_s, offset_s = max(0, event.onset_s + by_s), min(limit_s, event.offset_s + by_s)
        if offset_s - onset_s >= min(_MIN_HEARD_S, (event.offset_s - event.onset_s) / 2):
            yield Event(event.label, onset_s, offset_s)


def _united(events: list[Event]) -> list[Event]:
    """A class has one event at a time, as in a detector."""
    united: list[Event] = []
    for event in sorted(events, key=lambda event: (event.label, event.onset_s)):
        if united and united[-1].label == event.label and event.onset_s <= united[-1].offset_s:
            last = united.pop()
            event = Event(event.label, last.onset_s, max(last.offset_s, event.offset_s))
        united.append(event)
    return sorted(united, key=lambda event: event.onset_s)
