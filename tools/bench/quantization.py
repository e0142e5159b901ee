"""What int8 costs each shipped model on the scenes, against its float checkpoint."""

from pathlib import Path

import click
import numpy as np

from bench.datasets import read_scenes
from bench.report import Target, print_table
from earmark.inference.store import load_model
from earmark_export.checkpoint import load_checkpoint
from earmark_export.data.examples import scene_features
from earmark_export.int8.exporting import measure
from earmark_export.int8.replay import replay_float, replay_int8

_SETS = {
    "general": ("events", "labels.tsv"),
    "general-lite": ("events", "labels.tsv"),
    "music-loudness": ("radio", "loudness.tsv"),
}


@click.command()
@click.argument("scenes", type=click.Path(exists=True, file_okay=False, path_type=Path))
def main(scenes: Path) -> None:
    rows = []
    for name, (folder, table) in _SETS.items():
        model, checkpoint = load_model(name), load_checkpoint(name)
        labelled, spec = read_scenes(scenes / folder, table), checkpoint.spec
        audio = [scene.read(spec.front_end.sample_rate_hz) for scene in labelled]
        features = np.stack([scene_features(x[: min(map(len, audio))], spec) for x in audio])
        replays = replay_float(checkpoint, model.card, features), replay_int8(model, features)
        reference = [scene.events for scene in labelled]
        (what, exact), (_, int8) = (
            next(
                iter(
                    measure(model.card, reference, r.events(model.card.classes), r.scene_s).items()
                )
            )
            for r in replays
        )
        verdict = Target(high=0.01).verdict(exact - int8)
        cells = (f"{exact:.3f}", f"{int8:.3f}", f"{exact - int8:.3f}", verdict)
        rows.append([f"`{name}`, {what.replace('_', ' ')}", *cells])
    print_table(["measure", "float", "int8", "loss", "target"], rows)


if __name__ == "__main__":
    main()
