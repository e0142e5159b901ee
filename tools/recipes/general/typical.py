"""The audio from which the typical embeddings are taken."""

import numpy as np

from earmark.events import Event
from earmark.features.log_mel import log_mel
from earmark_export.data.activity import active_spans
from earmark_export.data.entries import BACKGROUND, OTHER, ClipEntry
from earmark_export.data.examples import Examples, make_examples
from earmark_export.data.library import Library, load_clips
from earmark_export.networks.spec import NetworkSpec
from recipes.general.scenes import GeneralSynthesizer
from recipes.general.tones import RATE_HZ

_CLIPS_PER_LABEL, _SCENES = 120, 600
_PEAK = 0.3


def typical_scenes(training: list[ClipEntry], spec: NetworkSpec) -> Examples:
    """A sample of each class's clips as they were recorded, and scenes that are mixed from it."""
    sample = []
    for label in (*spec.classes, OTHER, BACKGROUND):
        own = [entry for entry in training if entry.label == label]
        sample += own[:: 1 + len(own) // _CLIPS_PER_LABEL]
    clips = load_clips(sample, RATE_HZ)
    synthesizer = GeneralSynthesizer(
        Library(clips, RATE_HZ), spec.classes, kinds=("alone", "events")
    )
    mixed = make_examples(synthesizer, spec, (0, 2), _SCENES, spec.scene_frames)
    features, events = list(mixed.features), list(mixed.events)
    length_samples = spec.scene_frames * spec.front_end.hop_samples
    for clip in (clip for clip in clips if clip.entry.label in spec.classes):
        samples = clip.samples[:length_samples].astype(np.float32)
        samples = np.pad(
            samples * _PEAK / (np.abs(samples).max() + 1e-9), (0, length_samples - len(samples))
        )
        features.append(log_mel(samples, spec.front_end).astype(mixed.features.dtype))
        events.append(
            [Event(clip.entry.label, *span) for span in active_spans(samples, RATE_HZ)[0]]
        )
    return Examples(np.stack(features), events)
