"""From a calibrated checkpoint to its int8 model, with its rules and its card."""

import dataclasses
import logging
from pathlib import Path

import click
import numpy as np
from msgspec.structs import replace

from bench import wild_clips
from bench.hearing import Hearing
from earmark.config.rules import EVERY_CLASS
from earmark.config.schema import RuleConfig
from earmark.inference.store import Model, write_model
from earmark_export.checkpoint import load_checkpoint, save_checkpoint
from earmark_export.data.entries import BACKGROUND
from earmark_export.data.examples import make_examples, scene_maker
from earmark_export.data.library import Library, load_clips
from earmark_export.int8.exporting import TUNING_FRAMES
from earmark_export.int8.quantize import quantize
from earmark_export.int8.typical import by_class
from recipes.general.choosing import (
    busy_scenes,
    choosing_clips,
    crowded_ambience,
    harder_copies,
    voices_and_instruments,
)
from recipes.general.render import split_clips
from recipes.general.rules import ChoosingSets, choose_rules
from recipes.general.tones import RATE_HZ

_TUNING_SCENES = 240


def _test_scores(model: Model, wild: Path) -> dict[str, float]:
    """On recordings that chose nothing."""
    clips = wild_clips.read_wild(wild, "test")
    hearing = Hearing(model, (clip.samples for clip in clips))
    everything = hearing.events({EVERY_CLASS: RuleConfig(wild_clips.LOWEST_THRESHOLD)})
    precisions = wild_clips.average_precisions(clips, [*map(wild_clips.highest_scores, everything)])
    shipped = wild_clips.tally(clips, hearing.events())
    return {
        "real_test_mean_average_precision_int8": round(float(np.mean([*precisions.values()])), 4),
        "real_test_mean_recall_int8": round(shipped.mean_recall, 4),
        "real_test_false_alerts_per_hour_int8": round(shipped.false_alerts_per_hour, 4),
    }


@click.command()
@click.argument("calibrated", type=click.Path(exists=True, path_type=Path))
@click.argument("clips", type=click.Path(exists=True, path_type=Path))
@click.argument("corpus", type=click.Path(exists=True, path_type=Path))
@click.argument("wild", type=click.Path(exists=True, path_type=Path))
@click.argument("out", type=Path)
@click.option("--leeway", default=1.0, show_default=True, help="Times the usual errors to allow.")
@click.option("--description", default="Twelve everyday, warning and wildlife sounds")
def main(
    calibrated: Path,
    clips: Path,
    corpus: Path,
    wild: Path,
    out: Path,
    leeway: float,
    description: str,
) -> None:
    """Write the model OUT, with its card and its checkpoint beside it.

    CALIBRATED may also be a finished checkpoint, whose rules are then chosen again.
    """
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(message)s")
    checkpoint, (_, held) = load_checkpoint(calibrated), split_clips(clips)
    held_clips, real = load_clips(held, RATE_HZ), choosing_clips(wild, corpus, held)
    sets = ChoosingSets(
        real,
        [clip for clip in (*real, *harder_copies(real)) if clip.label == BACKGROUND],
        list(crowded_ambience(real)),
        voices_and_instruments(corpus),
        list(busy_scenes(Library(held_clips, RATE_HZ))),
    )
    spec = checkpoint.spec
    scenes = make_examples(
        scene_maker(held_clips, spec), spec, (0, 0), _TUNING_SCENES, TUNING_FRAMES
    )
    model = quantize(checkpoint, out.stem)
    rules = choose_rules(model, sets, scenes, leeway)
    typical = by_class(checkpoint.typical_embeddings, spec.classes)
    card = replace(model.card, description=description, classes=rules, typical_embeddings=typical)
    model = Model(card, model.content)
    write_model(Model(replace(model.card, scores=_test_scores(model, wild)), model.content), out)
    save_checkpoint(dataclasses.replace(checkpoint, rules=rules), out.with_suffix(".npz"))


if __name__ == "__main__":
    main()
