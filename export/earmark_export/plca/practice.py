"""Scenes to learn the dynamics and the thresholds on, each heard by a dictionary that lacks it.

A dictionary explains its own examples perfectly, which would teach the LDS nothing.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from earmark.detectors.plca.em import Prior, class_shares
from earmark.detectors.plca.model import Inference
from earmark.detectors.plca.tracker import NoiseFloor
from earmark.events import Event
from earmark.features.erb import erb_spectrogram
from earmark.features.log_mel import FrontEnd
from earmark.support.arrays import Floats
from earmark_export.data.entries import has_recordings
from earmark_export.data.library import Clip, Library
from earmark_export.data.remix import Playlist
from earmark_export.data.scenes import SceneMaker
from earmark_export.data.split import ranked
from earmark_export.plca.collage import Collage
from earmark_export.plca.dictionary import Dictionary

_FOLDS = 4
SCENE_FRAMES = 640


@dataclass(frozen=True)
class Practice:
    spectrogram: Floats
    dictionary: Floats
    events: list[Event]
    truth: np.ndarray  # (frames, classes), of booleans

    def shares(
        self, inference: Inference, informed: bool = False, prior: Prior | None = None
    ) -> np.ndarray:
        floor, allowed = NoiseFloor().after(self.spectrogram), None
        if informed:
            # Other sounds have no labels, so they may be anywhere.
            unlabelled = len(self.dictionary) - self.truth.shape[1]
            allowed = np.pad(self.truth, ((0, 0), (0, unlabelled)), constant_values=True)
        return class_shares(self.spectrogram, floor, self.dictionary, inference, prior, allowed)


def practice_scenes(
    clips: Sequence[Clip],
    classes: Sequence[str],
    dictionary: Dictionary,
    front_end: FrontEnd,
    count: int,
    seed: int,
) -> Iterator[Practice]:
    rate_hz, hop = front_end.sample_rate_hz, front_end.hop_samples
    times_s = (np.arange(SCENE_FRAMES) + 0.5) * hop / rate_hz
    for fold in range(_FOLDS):
        groups = _fold_groups(clips, fold)
        own, templates = [c for c in clips if c.entry.group in groups], dictionary.without(groups)
        maker: SceneMaker = (
            Playlist(own, rate_hz, example_share=0.6, longest_s=5)
            if has_recordings(clip.entry for clip in own)
            else Collage(Library(own, rate_hz), classes)
        )
        for number in range(fold, count, _FOLDS):
            scene = maker.scene((seed, number), SCENE_FRAMES * hop)
            truth = np.zeros((SCENE_FRAMES, len(classes)), bool)
            for event in scene.events:
                first, last = np.searchsorted(times_s, (event.onset_s, event.offset_s))
                truth[first : max(last, first + 1), classes.index(event.label)] = True
            yield Practice(
                erb_spectrogram(scene.samples, front_end), templates, scene.events, truth
            )


def _fold_groups(clips: Sequence[Clip], fold: int) -> set[str]:
    """A quarter of each label's recordings, and at least one."""
    by_label: dict[str, set[str]] = {}
    for clip in clips:
        for label in clip.entry.classes or [clip.entry.label]:
            by_label.setdefault(label, set()).add(clip.entry.group)
    return {g for own in by_label.values() for g in ranked(own)[fold % len(own) :: _FOLDS]}
