"""The class x state x exemplar dictionary of spectral templates (the paper's section IV-A)."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice, zip_longest

import numpy as np
import soxr

from earmark.features.erb import erb_spectrogram
from earmark.features.log_mel import FrontEnd
from earmark.support.arrays import Floats
from earmark_export.data.entries import BACKGROUND, OTHER, RECORDING
from earmark_export.data.library import Clip

STATES = 3
MAX_EXAMPLES = 14  # of a class; each makes three exemplars, and the cost grows with them
_SEMITONES = (-1, 0, 1)
_MAX_EXAMPLE_S = 6.0
_NMF_ITERATIONS = 25
_STATE_SPARSITY = 1.3
_NOISE_MARGIN = 1.5

# A clip, and the stretch of it that holds the sound.
_Example = tuple[Clip, float, float]


@dataclass(frozen=True)
class Dictionary:
    templates: Floats  # (classes, states, exemplars, bands), zero where a class has fewer
    groups: list[list[str]]  # the recording that each exemplar came from

    def without(self, groups: set[str]) -> Floats:
        """Lacking those recordings, unless that leaves a class with nothing."""
        kept = [[i for i, g in enumerate(own) if g not in groups] for own in self.groups]
        kept = [
            chosen or list(range(len(own))) for chosen, own in zip(kept, self.groups, strict=True)
        ]
        templates = np.zeros_like(self.templates[:, :, : max(map(len, kept))])
        for column, chosen in enumerate(kept):
            templates[column, :, : len(chosen)] = self.templates[column][:, chosen]
        return templates


def build_dictionary(
    clips: Sequence[Clip], classes: Sequence[str], front_end: FrontEnd
) -> Dictionary:
    """With other sounds or backgrounds among the clips, one more class stands for those."""
    examples = [_examples_of(label, clips, front_end) for label in (*classes, OTHER)]
    examples = [own for own in examples if own]
    width = len(_SEMITONES) * max(map(len, examples))
    templates = np.zeros((len(examples), STATES, width, front_end.bands), np.float32)
    for column, own in enumerate(examples):
        spectrograms = (s for example in own for s in _pitched(example, front_end))
        for index, spectrogram in enumerate(spectrograms):
            templates[column, :, index] = sound_states(spectrogram)
    groups = [[clip.entry.group for clip, _, _ in own for _ in _SEMITONES] for own in examples]
    return Dictionary(templates, groups)


def _examples_of(label: str, clips: Sequence[Clip], front_end: FrontEnd) -> list[_Example]:
    """From as many different recordings as there are."""
    by_group: dict[str, list[_Example]] = {}
    for clip in clips:
        entry, length_s = clip.entry, len(clip.samples) / front_end.sample_rate_hz
        kind = OTHER if entry.label in (BACKGROUND, RECORDING) and not entry.events else entry.label
        spans = [(e.onset_s, e.offset_s) for e in entry.events if e.label == label]
        # The longest first, as they show the most.
        for span in (
            [(0.0, length_s)] if kind == label else sorted(spans, key=lambda s: s[0] - s[1])
        ):
            by_group.setdefault(entry.group, []).append((clip, *span))
    in_turn = chain.from_iterable(zip_longest(*by_group.values()))
    return list(islice(filter(None, in_turn), MAX_EXAMPLES))


def _pitched(example: _Example, front_end: FrontEnd) -> Iterator[Floats]:
    (clip, onset_s, offset_s), rate_hz = example, front_end.sample_rate_hz
    start = min(round(onset_s * rate_hz), max(0, len(clip.samples) - front_end.hop_samples))
    length = max(front_end.hop_samples, round(min(offset_s - onset_s, _MAX_EXAMPLE_S) * rate_hz))
    noise: Floats | int = 0
    if clip.entry.events:
        # A labelled sound comes with its background, which is no part of it.
        whole = erb_spectrogram(clip.samples, front_end)
        noise = _NOISE_MARGIN * np.quantile(whole, 0.25, axis=0)
    for semitones in _SEMITONES:
        samples = clip.samples[start : start + length].astype(np.float32)
        shifted = soxr.resample(samples, rate_hz * 2 ** (semitones / 12), rate_hz, "MQ")
        spectrogram = erb_spectrogram(shifted, front_end)
        yield np.maximum(spectrogram - noise, spectrogram / 50)


def sound_states(spectrogram: Floats) -> Floats:
    """(states, bands) by NMF, kept sparse over time so that the states take turns."""
    observed = spectrogram.astype(float) / (spectrogram.max() + 1e-20) + 1e-9
    # Each state starts on its own third of the sound's energy.
    energy = observed.sum(axis=1)
    progress = (np.cumsum(energy) - energy / 2) / energy.sum()
    activations = 0.1 + np.eye(STATES)[(progress * STATES).astype(int)]
    templates = np.ones((STATES, observed.shape[1]))
    for _ in range(_NMF_ITERATIONS):
        templates *= activations.T @ (observed / (activations @ templates))
        templates = templates / templates.sum(axis=1, keepdims=True) + 1e-12
        sparse = (
            activations * (observed / (activations @ templates) @ templates.T)
        ) ** _STATE_SPARSITY
        activations = sparse / sparse.sum(axis=1, keepdims=True) * energy[:, None] + 1e-12
    return np.asarray(templates / templates.max(axis=1, keepdims=True), dtype=np.float32)
