"""What clips with privacy on cost a device. Two and a half minutes."""

import tempfile
from pathlib import Path

import click
import numpy as np

from bench import live
from bench.datasets import read_scenes
from bench.report import Target, print_figures
from earmark.demo.sounds import RATE_HZ

_MEASURED_S = 120


@click.command()
@click.argument("scenes", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--model", default="general", show_default=True)
def main(scenes: Path, model: str) -> None:
    """Both devices run at once, so that a change in the machine hits both."""
    audio = np.concatenate([scene.read(RATE_HZ) for scene in read_scenes(scenes / "events")[:4]])
    with (
        tempfile.TemporaryDirectory() as name,
        live.on_camera(audio, Path(name) / "plain", f"--model={model}") as plain,
        live.on_camera(audio, Path(name) / "clips", f"--model={model}", "--clips") as private,
    ):
        without, with_clips = live.core_percents([plain, private], _MEASURED_S)
    print_figures(
        [
            ("CPU without clips, % of a core", without, 2, None),
            (
                "with clips and privacy, as a share of that",
                with_clips / without,
                2,
                Target(high=1.1),
            ),
        ]
    )


if __name__ == "__main__":
    main()
