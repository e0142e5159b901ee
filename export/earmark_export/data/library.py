"""Clips in memory, and a balanced way to draw them."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from earmark.arrays import Floats
from earmark.audio.convert import read_all
from earmark.audio.file import FileSource
from earmark.errors import DataError
from earmark_export.data.catalogue import ClipEntry

MAX_HOURS = 100


@dataclass(frozen=True)
class Clip:
    entry: ClipEntry
    samples: np.ndarray  # float16 at a peak of 1, to halve the memory


def load_clips(entries: Iterable[ClipEntry], rate_hz: int) -> list[Clip]:
    clips = []
    total_samples = 0
    for entry in entries:
        samples = read_all(FileSource(entry.path), rate_hz)
        if len(samples) < rate_hz // 50 or np.ptp(samples) == 0:
            raise DataError(f"{entry.path} is silent or under 20 ms long", "Remove that clip.")
        total_samples += len(samples)
        if total_samples > MAX_HOURS * 3600 * rate_hz:
            raise DataError(f"The clips last over {MAX_HOURS} hours", "Train on fewer of them.")
        samples -= samples.mean()
        clips.append(Clip(entry, (samples / np.abs(samples).max()).astype(np.float16)))
    return clips


class Library:
    """Draws a source by weight, then a group, so that one long recording cannot swamp a class."""

    def __init__(self, clips: Iterable[Clip], rate_hz: int) -> None:
        self.rate_hz = rate_hz
        tree: dict[str, dict[str, dict[str, list[Clip]]]]
        tree = defaultdict(lambda: defaultdict(lambda: defaultdict(list)))
        for clip in clips:
            tree[clip.entry.label][clip.entry.source_label][clip.entry.group].append(clip)
        self._groups: dict[str, list[list[Clip]]] = {}
        self._chances: dict[str, np.ndarray] = {}
        for label, sources in tree.items():
            self._groups[label] = [g for groups in sources.values() for g in groups.values()]
            weights = [
                (group[0].entry.weight or len(groups) ** 0.5) / len(groups)
                for groups in sources.values()
                for group in groups.values()
            ]
            self._chances[label] = np.cumsum(weights) / np.sum(weights)

    @property
    def labels(self) -> list[str]:
        return list(self._groups)

    def __contains__(self, label: str) -> bool:
        return label in self._groups

    def draw_group(self, rng: np.random.Generator, label: str) -> list[Clip]:
        return self._groups[label][np.searchsorted(self._chances[label][:-1], rng.random())]


def draw_excerpt(rng: np.random.Generator, group: list[Clip], max_samples: int) -> Floats:
    """One of the group's clips, or a random part of it if it is longer."""
    samples = group[rng.integers(len(group))].samples
    start = rng.integers(max(1, len(samples) - max_samples + 1))
    return np.asarray(samples[start : start + max_samples], dtype=np.float32)
