"""The real recordings that `general` never trains on, and that choose its calibration and rules."""

import dataclasses
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

from bench.datasets import corpus_rows
from bench.wild_clips import RATE_HZ, WildClip, clip_of, read_wild
from earmark.audio.convert import read_all
from earmark.recordings.file import FileSource
from earmark.support.arrays import Floats
from earmark_export.data.entries import BACKGROUND, MUSIC, OTHER, SPEECH, ClipEntry
from recipes.general.masking import gain_to_stand_out

# Nobody listened to the corpus for these.
_MAYBE = frozenset({"bird", "insect"})
_NOT_OTHER_IN_OFFICE = ("speech", "phone")
_LONGEST_S = 7
_MOST_PER_LABEL = 120
_MASKED_DB = (8, 20)
_FIELD_STRIDE = 4


def choosing_clips(real: Iterable[Path], corpus: Path, held: list[ClipEntry]) -> list[WildClip]:
    """The dev splits, the held-out groups, and the training split's rows that may not ship."""
    entries = [
        ClipEntry(corpus / row["path"], row["label"], row["group"], row["source_label"])
        for row in corpus_rows(corpus, ("sounds",), "train")
        if row["may_ship"] == "no"
    ]
    entries += [
        ClipEntry(corpus / row["path"], OTHER, row["group"], row["label"])
        for row in corpus_rows(corpus, ("office",), "train")
        if row["label"] not in _NOT_OTHER_IN_OFFICE
    ]
    by_label = defaultdict(list)
    for entry in entries + held:
        by_label[entry.label].append(entry)
    clips = [clip for folder in real for clip in read_wild(folder, "dev")]
    for label, own in by_label.items():
        stride = -(-len(own) // _MOST_PER_LABEL) if label in (MUSIC, SPEECH) else 1
        maybe = _MAYBE | ({SPEECH} if label == MUSIC else set())
        for entry in own[::stride]:
            samples = read_all(FileSource(entry.path), RATE_HZ)[: _LONGEST_S * RATE_HZ]
            clips.append(clip_of(samples, label, maybe, entry.source_label, entry.group))
    return clips


def voices_and_instruments(corpus: Path) -> list[WildClip]:
    """Folk music from the training split, whose accordions and brass are much like horns."""
    return [
        WildClip(read_all(FileSource(corpus / row["path"]), RATE_HZ), MUSIC, group=row["group"])
        for row in corpus_rows(corpus, ("field",), "train")[::_FIELD_STRIDE]
    ]


def masked_copies(clips: Sequence[WildClip]) -> Iterator[WildClip]:
    """Each sound once more, behind some ambience.

    So few recordings hold few doubtful cases, and alone would make the scores far too sure.
    """
    rng = np.random.default_rng(0)
    places = defaultdict(list)
    for clip in (clip for clip in clips if clip.label == BACKGROUND):
        places[clip.group].append(clip)
    groups = list(places.values())
    for clip in (clip for clip in clips if clip.label not in (BACKGROUND, MUSIC, SPEECH)):
        group = groups[rng.integers(len(groups))]
        place = group[rng.integers(len(group))]
        noise = np.roll(place.samples, -rng.integers(len(place.samples)))
        samples = _masked(clip.samples, noise, rng.uniform(*_MASKED_DB))
        yield dataclasses.replace(clip, samples=samples, maybe=clip.maybe | place.maybe)


def _masked(sound: Floats, noise: Floats, ratio_db: float) -> Floats:
    sound = np.pad(sound, (0, max(0, RATE_HZ - len(sound))))
    noise = np.resize(noise, len(sound))
    mixed = sound * gain_to_stand_out(sound, noise, ratio_db) + noise
    return np.asarray(mixed * np.abs(sound).max() / (np.abs(mixed).max() + 1e-9), np.float32)
