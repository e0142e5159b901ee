"""The real recordings that `general` never trains on, and that choose its calibration and rules."""

import dataclasses
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import soxr

from bench.datasets import corpus_rows
from bench.wild_clips import RATE_HZ, WildClip, read_wild
from earmark.audio.convert import read_all
from earmark.audio.file import FileSource
from earmark.support.arrays import Floats
from earmark_export.data.acoustics import gain, log_uniform, rms
from earmark_export.data.entries import BACKGROUND, MUSIC, OTHER, SPEECH, ClipEntry
from earmark_export.data.library import Library
from recipes.general.masking import gain_to_stand_out
from recipes.general.scenes import GeneralSynthesizer
from recipes.general.spec import SPEC

# Nobody listened to the corpus for these.
_MAYBE = frozenset({"bird", "insect"})
_NOT_OTHER_IN_OFFICE = ("speech", "phone")
_LONGEST_S = 7
_MOST_PER_LABEL = 120
_MASKED_DB = (8, 20)
_AMBIENCE_SPEEDS = (0.8, 1.25)
_CROWDED_CLIPS, _CROWDED_S, _CROWDED_SOUNDS = 900, 12, 2
_CROWDED_SPEEDS, _CROWDED_DB = (0.6, 1.8), (-3, 15)
_FIELD_STRIDE, _BUSY_SCENES, _SCENE_S = 4, 450, 8


def choosing_clips(wild: Path, corpus: Path, held: list[ClipEntry]) -> list[WildClip]:
    """The dev split, the held-out groups, and the training split's rows that may not ship."""
    paths: dict[str, list[Path]] = defaultdict(list)
    for row in corpus_rows(corpus, ("sounds",), "train"):
        if row["may_ship"] == "no":
            paths[row["label"]].append(corpus / row["path"])
    for row in corpus_rows(corpus, ("office",), "train"):
        if row["label"] not in _NOT_OTHER_IN_OFFICE:
            paths[OTHER].append(corpus / row["path"])
    for entry in held:
        paths[entry.label].append(entry.path)
    clips = read_wild(wild, "dev")
    for label, own in paths.items():
        stride = -(-len(own) // _MOST_PER_LABEL) if label in (MUSIC, SPEECH) else 1
        for path in own[::stride]:
            samples = read_all(FileSource(path), RATE_HZ)[: _LONGEST_S * RATE_HZ]
            clips.append(WildClip(samples, label, _MAYBE | ({SPEECH} if label == MUSIC else set())))
    return clips


def voices_and_instruments(corpus: Path) -> list[WildClip]:
    """Folk music from the training split, whose accordions and brass are much like horns."""
    paths = [corpus / row["path"] for row in corpus_rows(corpus, ("field",), "train")]
    return [WildClip(read_all(FileSource(path), RATE_HZ), MUSIC) for path in paths[::_FIELD_STRIDE]]


def busy_scenes(held: Library) -> Iterator[WildClip]:
    """Two hours of held-out sounds of no class. Real ambience is too scarce to show rare errors."""
    for kind in ("quiet", "ambience"):
        synthesizer = GeneralSynthesizer(held, SPEC.classes, kinds=[kind])
        for number in range(_BUSY_SCENES):
            yield WildClip(synthesizer.scene((7, number), _SCENE_S * RATE_HZ).samples, BACKGROUND)


def crowded_ambience(clips: Sequence[WildClip]) -> Iterator[WildClip]:
    """Three hours of real ambience with real sounds of no class, each far from its own speed.

    As they were recorded, these raise too few false alerts to tell two models apart.
    """
    rng, length = np.random.default_rng(1), _CROWDED_S * RATE_HZ
    places, others = ([x for x in clips if x.label == label] for label in (BACKGROUND, OTHER))

    def draw(among: list[WildClip]) -> WildClip:
        clip, speed = among[rng.integers(len(among))], log_uniform(rng, *_CROWDED_SPEEDS)
        return dataclasses.replace(
            clip, samples=soxr.resample(clip.samples, RATE_HZ * speed, RATE_HZ)
        )

    for _ in range(_CROWDED_CLIPS):
        place, sounds = draw(places), [draw(others) for _ in range(_CROWDED_SOUNDS)]
        samples = np.resize(np.roll(place.samples, -rng.integers(len(place.samples))), length)
        level = rms(samples)
        for sound in sounds:
            span = samples[rng.integers(length - RATE_HZ) :][: len(sound.samples)]
            scale = gain(rng.uniform(*_CROWDED_DB)) * level / rms(sound.samples)
            span += scale * sound.samples[: len(span)]
        samples /= max(1, np.abs(samples).max())
        yield WildClip(samples, BACKGROUND, place.maybe.union(*(x.maybe for x in sounds)))


def harder_copies(clips: Sequence[WildClip]) -> Iterator[WildClip]:
    """Each sound once more behind some ambience, and the ambience at other speeds.

    So few recordings hold few doubtful cases, and alone would make the scores far too sure.
    """
    rng = np.random.default_rng(0)
    ambience = [clip for clip in clips if clip.label == BACKGROUND]
    for clip in clips:
        if clip.label == BACKGROUND:
            for speed in _AMBIENCE_SPEEDS:
                samples = soxr.resample(clip.samples, RATE_HZ * speed, RATE_HZ)
                yield dataclasses.replace(clip, samples=samples)
        elif clip.label not in (MUSIC, SPEECH):
            place = ambience[rng.integers(len(ambience))]
            noise = np.roll(place.samples, -rng.integers(len(place.samples)))
            samples = _masked(clip.samples, noise, rng.uniform(*_MASKED_DB))
            yield dataclasses.replace(clip, samples=samples, maybe=clip.maybe | place.maybe)


def _masked(sound: Floats, noise: Floats, ratio_db: float) -> Floats:
    sound = np.pad(sound, (0, max(0, RATE_HZ - len(sound))))
    noise = np.resize(noise, len(sound))
    mixed = sound * gain_to_stand_out(sound, noise, ratio_db) + noise
    return np.asarray(mixed * np.abs(sound).max() / (np.abs(mixed).max() + 1e-9), np.float32)
