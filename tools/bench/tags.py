"""How much a clip's tags gain from separation, when speech or music lies over its sound."""

from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import click
import numpy as np

from bench.datasets import corpus_rows
from bench.report import print_table
from bench.separation import RATE_HZ
from bench.transcription import timeline_of
from bench.wild_clips import SCORED, WildClip, read_wild
from earmark.audio.convert import read_all
from earmark.messages.result import Word
from earmark.recordings.file import FileSource
from earmark.support.arrays import Floats
from earmark_export.data.acoustics import gain
from earmark_host.commands.engines import load_engines
from earmark_host.separation.loudness import WORKING_LUFS, gain_to
from earmark_host.transcription.transcriber import remixed

_CLIPS_PER_CLASS, _CLIP_S = 15, 6
_COVERS = ("speech", "music")


class _NoWords:
    """Words take most of the time, and do not touch the tags."""

    name = "none"

    def words(self, samples: Floats) -> list[Word]:
        return []


def _sounds(wild: Path, split: str) -> list[WildClip]:
    """Spread evenly over each class's."""
    clips = read_wild(wild, split)
    by_class = ([clip for clip in clips if clip.label == label] for label in SCORED)
    return [
        own[index]
        for own in by_class
        for index in np.linspace(0, len(own), min(len(own), _CLIPS_PER_CLASS), False, dtype=int)
    ]


def _levelled(samples: Floats) -> Floats:
    return samples * np.float32(gain_to(WORKING_LUFS, samples, RATE_HZ))


@click.command()
@click.argument("corpus", type=Path)
@click.argument("wild", type=Path)
@click.option("--split", type=click.Choice(["test", "dev"]), default="test", show_default=True)
@click.option("--over", "over_db", default=6.0, show_default=True, help="The cover's lead, in dB.")
@click.option("--weights", type=Path)
@click.option("--remix", "snrs_db", type=float, multiple=True, help="Also a whole remix, in dB.")
def main(
    corpus: Path,
    wild: Path,
    split: str,
    over_db: float,
    weights: Path | None,
    snrs_db: tuple[float, ...],
) -> None:
    """Choose with `--split dev`. The test split is for reporting only."""
    separator, transcriber = load_engines(weights, None, None, None)
    transcriber = replace(transcriber, recogniser=_NoWords())
    sounds, rng = _sounds(wild, split), np.random.default_rng(0)
    cells: dict[str, list[str]] = defaultdict(list)
    for cover in _COVERS:
        rows = corpus_rows(corpus, (cover,), "test" if split == "test" else "train")
        counts: dict[str, list[tuple[bool, int]]] = defaultdict(list)
        for clip in sounds:
            sound = _levelled(clip.samples[: _CLIP_S * RATE_HZ])
            over = read_all(FileSource(corpus / rows[rng.integers(len(rows))]["path"]), RATE_HZ)
            mixture = _levelled(np.resize(over, _CLIP_S * RATE_HZ)) * np.float32(gain(over_db))
            start = (len(mixture) - len(sound)) // 2
            mixture[start : start + len(sound)] += sound
            stems = separator.whole(mixture, RATE_HZ)
            versions = {"the sound alone": sound, "mixture": mixture, "sfx stem": stems[2]}
            versions |= {f"remix at {db} dB": remixed(stems, "sfx", db) for db in snrs_db}
            tags = {name: transcriber.tagger.tags(x) for name, x in versions.items()}
            segments = timeline_of(mixture, separator, transcriber).segments
            tags["`earmark serve`"] = [tag for each in segments for tag in each.tags or []]
            for name, own in tags.items():
                labels = {tag.label for tag in own}
                counts[name].append((clip.label in labels, sum(map(clip.lacks, labels))))
        for name, own_counts in counts.items():
            cells[name] += [f"{100 * share:.0f}" for share in np.mean(own_counts, axis=0)]
    measures = ("named, %", "wrong tags in 100 clips")
    print_table(
        [f"{len(sounds)} sounds", *(f"under {x}: {y}" for x in _COVERS for y in measures)],
        [(name, *own) for name, own in cells.items()],
    )


if __name__ == "__main__":
    main()
