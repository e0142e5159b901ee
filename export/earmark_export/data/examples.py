"""Scenes as a network sees them."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from earmark.events import Event
from earmark.features.log_mel import log_mel
from earmark.features.normalize import normalizer
from earmark.inference.card import DataCredit
from earmark.support.arrays import Floats
from earmark_export.data.entries import ClipEntry, has_recordings
from earmark_export.data.library import Clip, Library
from earmark_export.data.loudness import LoudnessSynthesizer
from earmark_export.data.remix import Playlist, Remix
from earmark_export.data.scenes import Scene, SceneMaker, Synthesizer
from earmark_export.networks.spec import NetworkSpec


@dataclass(frozen=True)
class Examples:
    features: np.ndarray  # (scenes, frames, bands) in float16
    events: list[list[Event]]

    def first(self, count: int) -> "Examples":
        return Examples(self.features[:count], self.events[:count])


def scene_features(samples: Floats, spec: NetworkSpec) -> Floats:
    """(frames, bands), as the device would compute them."""
    plain, normalize = (
        log_mel(samples, spec.front_end),
        normalizer(spec.front_end, spec.call_frames),
    )
    blocks = np.split(plain, range(spec.call_frames, len(plain), spec.call_frames))
    return np.concatenate([normalize(block) for block in blocks])


def make_examples(
    maker: SceneMaker, spec: NetworkSpec, seed: Sequence[int], count: int, frames: int
) -> Examples:
    front_end = spec.front_end
    features = np.empty((count, frames, front_end.bands), np.float16)

    def make(index: int) -> list[Event]:
        scene = maker.scene([*seed, index], frames * front_end.hop_samples)
        features[index] = scene_features(scene.samples, spec)
        return scene.events

    with ThreadPoolExecutor(2) as pool:
        return Examples(features, list(pool.map(make, range(count))))


class Alternating:
    """Even scenes come from the first maker, and odd ones from the second."""

    def __init__(self, first: SceneMaker, second: SceneMaker) -> None:
        self._makers = first, second

    def scene(self, seed: Sequence[int], length_samples: int) -> Scene:
        return self._makers[seed[-1] % 2].scene(seed, length_samples)


def scene_maker(clips: Sequence[Clip], spec: NetworkSpec, as_recorded: bool = False) -> SceneMaker:
    rate_hz = spec.front_end.sample_rate_hz
    if has_recordings(clip.entry for clip in clips):
        return (Playlist if as_recorded else Remix)(clips, rate_hz)
    library = Library(clips, rate_hz)
    return LoudnessSynthesizer(library) if spec.is_tcn else Synthesizer(library, spec.classes)


def credit_clips(clips: Sequence[Clip], rate_hz: int) -> tuple[DataCredit, ...]:
    return credit_entries((clip.entry, len(clip.samples) / rate_hz) for clip in clips)


def credit_entries(lengths_s: Iterable[tuple[ClipEntry, float]]) -> tuple[DataCredit, ...]:
    """One credit for each data set. A clip's credit reads `set; author`, or just `set`."""
    by_source: dict[str, list[tuple[ClipEntry, float]]] = defaultdict(list)
    for entry, length_s in lengths_s:
        by_source[entry.credit.partition(";")[0] or "not stated"].append((entry, length_s))
    return tuple(
        DataCredit(
            source,
            licences=tuple(sorted({entry.licence or "not stated" for entry, _ in own})),
            minutes=round(sum(length_s for _, length_s in own) / 60, 1),
            authors=tuple(sorted({e.credit.partition(";")[2].strip() for e, _ in own} - {""})),
        )
        for source, own in sorted(by_source.items())
    )
