"""`music-loudness` on the radio scenes, on real ambience and in hum, on one thread."""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # before NumPy loads

import time
from collections.abc import Iterator, Sequence
from itertools import product
from pathlib import Path

import click
import numpy as np

import earmark
from bench.datasets import read_scenes
from bench.report import Target, print_figures
from bench.wild_clips import read_wild
from earmark.pipeline import Pipeline
from earmark.support.arrays import Floats
from earmark_export.data.acoustics import gain
from earmark_export.data.entries import BACKGROUND
from earmark_export.scoring.segments import frame_scores

_RATE_HZ = 16_000
_HUM_S = 20


def hums() -> Iterator[Floats]:
    """Not by the training's generator: plain, clipped and rectified, loud and faint, with hiss."""
    rng, times_s = np.random.default_rng(0), np.arange(_HUM_S * _RATE_HZ) / _RATE_HZ
    for mains_hz, level_db, hiss_db in product((50, 60), (-15, -45), (-120, -70)):
        sine = np.sin(2 * np.pi * mains_hz * times_s)
        buzz = sum(np.sin(2 * np.pi * n * mains_hz * times_s) / n for n in range(1, 21))
        for wave in (sine, np.tanh(4 * sine), np.abs(sine) - 2 / np.pi, buzz):
            hiss = gain(hiss_db) * rng.normal(size=len(times_s))
            yield np.asarray(gain(level_db) * wave + hiss, np.float32)


def _events(detector: earmark.Detector, samples: Floats) -> list[earmark.Event]:
    pipeline = Pipeline([detector], _RATE_HZ)
    detections = [*pipeline.push(samples), *pipeline.interrupt()]
    return [earmark.Event(f.label, f.onset_s, f.offset_s) for f in detections if f.offset_s]


def music_percent(detector: earmark.Detector, recordings: Sequence[Floats]) -> float:
    music_s = sum(x.offset_s - x.onset_s for each in recordings for x in _events(detector, each))
    return 100 * music_s * _RATE_HZ / sum(map(len, recordings))


@click.command()
@click.argument("scenes", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.argument("wild", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--model", default="music-loudness", show_default=True)
def main(scenes: Path, wild: Path, model: str) -> None:
    labelled = read_scenes(scenes / "radio", "loudness.tsv")
    detector = earmark.load_detector(model, accelerator="cpu")
    audio = [scene.read(_RATE_HZ) for scene in labelled]
    began_s = time.process_time()
    found = [_events(detector, samples) for samples in audio]
    spent_s, lengths_s = time.process_time() - began_s, [len(x) / _RATE_HZ for x in audio]

    scores = frame_scores([x.events for x in labelled], found, lengths_s)
    targets = {"balanced_accuracy": Target(low=0.9), "ratio_of_segments": Target(0.8, 1.3)}
    rows = [(key.replace("_", " "), value, 3, targets.get(key)) for key, value in scores.items()]
    ambience = [clip.samples for clip in read_wild(wild, "test") if clip.label == BACKGROUND]
    rows += [
        (
            "music in real ambience, % of the time",
            music_percent(detector, ambience),
            1,
            Target(high=3),
        ),
        ("in hum", music_percent(detector, [*hums()]), 1, Target(high=0)),
    ]
    print_figures([*rows, ("times real time", sum(lengths_s) / spent_s, 0, Target(low=100))])


if __name__ == "__main__":
    main()
