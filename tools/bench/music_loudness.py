"""`music-loudness` on the radio scenes, on one thread."""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # before NumPy loads

import time
from pathlib import Path

import click

import earmark
from bench.datasets import read_scenes
from bench.report import Target, print_figures
from earmark.pipeline import Pipeline
from earmark_export.scoring.segments import frame_scores

_RATE_HZ = 16_000


@click.command()
@click.argument("scenes", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--model", default="music-loudness", show_default=True)
def main(scenes: Path, model: str) -> None:
    labelled = read_scenes(scenes / "radio", "loudness.tsv")
    detector = earmark.load_detector(model, accelerator="cpu")
    audio = [scene.read(_RATE_HZ) for scene in labelled]
    found, began_s = [], time.process_time()
    for samples in audio:
        pipeline = Pipeline([detector], _RATE_HZ)
        detections = [*pipeline.push(samples), *pipeline.interrupt()]
        found.append(
            [earmark.Event(f.label, f.onset_s, f.offset_s) for f in detections if f.offset_s]
        )
    spent_s, lengths_s = time.process_time() - began_s, [len(x) / _RATE_HZ for x in audio]

    scores = frame_scores([x.events for x in labelled], found, lengths_s)
    targets = {"balanced_accuracy": Target(low=0.85), "ratio_of_segments": Target(0.8, 1.3)}
    rows = [(key.replace("_", " "), value, 3, targets.get(key)) for key, value in scores.items()]
    print_figures([*rows, ("times real time", sum(lengths_s) / spent_s, 0, Target(low=100))])


if __name__ == "__main__":
    main()
