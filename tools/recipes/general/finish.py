"""From `general`'s trained weights to its calibrated int8 model, rules, card and checkpoint."""

import dataclasses
import logging
from pathlib import Path

import click
import numpy as np
import soundfile
from msgspec.structs import replace

from bench import wild_clips
from bench.hearing import Hearing
from earmark.config.rules import EVERY_CLASS
from earmark.config.schema import RuleConfig
from earmark.inference.card import ClassRule, Provenance, SecondStage
from earmark.inference.store import Model, write_model
from earmark_export.checkpoint import Checkpoint, save_checkpoint
from earmark_export.data.entries import BACKGROUND
from earmark_export.data.examples import credit_entries, make_examples, scene_maker
from earmark_export.data.library import Library, load_clips
from earmark_export.int8.exporting import TUNING_FRAMES
from earmark_export.int8.quantize import quantize
from earmark_export.int8.second_stage import quantize_second_stage
from earmark_export.int8.typical import by_class, typical_embeddings
from earmark_export.networks.second_stage import WINDOW_FRAMES
from earmark_export.training.job import CLIP_LABELS, DISTILLED
from earmark_export.weights import get_weights
from recipes.general import calibration, mn04
from recipes.general.choosing import (
    busy_scenes,
    choosing_clips,
    harder_copies,
    voices_and_instruments,
)
from recipes.general.render import split_clips
from recipes.general.rules import ChoosingSets, choose_rules
from recipes.general.scenes import GeneralSynthesizer
from recipes.general.second_calibration import fit_biases, unbiased
from recipes.general.spec import SPEC
from recipes.general.stored import read_network, read_second_stage
from recipes.general.tones import RATE_HZ
from recipes.general.typical import typical_scenes

_log = logging.getLogger(__name__)

_DESCRIPTION = "Twelve everyday, warning and wildlife sounds"
_LABELS = (
    f"{CLIP_LABELS} Scores are calibrated, and rules chosen, on real recordings that no weights "
    f"were trained on.{DISTILLED}mn04 and YAMNet (Google, Apache-2.0), as are the clips whose "
    "source gives no class."
)
_RANGE_SCENES, _TUNING_SCENES = 24, 240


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
@click.argument("weights", type=click.Path(exists=True, path_type=Path))
@click.argument("second_weights", type=click.Path(exists=True, path_type=Path))
@click.argument("clips", type=click.Path(exists=True, path_type=Path))
@click.argument("corpus", type=click.Path(exists=True, path_type=Path))
@click.argument("wild", type=click.Path(exists=True, path_type=Path))
@click.argument("out", type=Path)
def main(
    weights: Path, second_weights: Path, clips: Path, corpus: Path, wild: Path, out: Path
) -> None:
    """Write the model OUT, with its card and its checkpoint beside it."""
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(message)s")
    training, held = split_clips(clips)
    held_clips, real = load_clips(held, RATE_HZ), choosing_clips(wild, corpus, held)
    # The checkpoint keeps some scenes of the held-out clips, so those are credited too.
    lengths_s = ((entry, soundfile.info(entry.path).duration) for entry in training + held)
    library = Library(held_clips, RATE_HZ)
    varied = GeneralSynthesizer(library, SPEC.classes)

    _log.info("Calibrating the scores")
    network = read_network(weights)
    copies = list(harder_copies(real))
    evidence = calibration.gather_evidence(network, real + copies)
    calibration.set_doubt(network, calibration.fit_weights(evidence, real + copies))
    checkpoint = Checkpoint(
        SPEC,
        get_weights(network),
        tuple(map(ClassRule, SPEC.classes)),
        Provenance(
            mn04.CREDIT,
            _LABELS,
            credit_entries(lengths_s),
        ),
        make_examples(varied, SPEC, (0, 1), _RANGE_SCENES, SPEC.scene_frames),
    )

    _log.info("Calibrating the second stage")
    content = quantize_second_stage(
        read_second_stage(second_weights), checkpoint.calibration.features
    )
    stage = SecondStage(len(content), WINDOW_FRAMES, unbiased())
    model = quantize(dataclasses.replace(checkpoint, second_stage=(stage, content)), out.stem)
    stage = replace(stage, classes=fit_biases(model, real + copies))
    checkpoint = dataclasses.replace(checkpoint, second_stage=(stage, content))
    model = Model(replace(model.card, second_stage=stage), model.content)

    _log.info("Choosing the rules")
    scenes = make_examples(
        scene_maker(held_clips, SPEC), SPEC, (0, 0), _TUNING_SCENES, TUNING_FRAMES
    )
    ambience = [clip for clip in real + copies if clip.label == BACKGROUND]
    sets = ChoosingSets(real, ambience, voices_and_instruments(corpus), list(busy_scenes(library)))
    rules = choose_rules(model, sets, scenes)
    typical = typical_embeddings(model, typical_scenes(training), SPEC.classes)
    card = replace(
        model.card,
        description=_DESCRIPTION,
        classes=rules,
        typical_embeddings=by_class(typical, SPEC.classes),
    )
    model = Model(card, model.content)
    write_model(Model(replace(model.card, scores=_test_scores(model, wild)), model.content), out)
    save_checkpoint(
        dataclasses.replace(checkpoint, rules=rules, typical_embeddings=typical),
        out.with_suffix(".npz"),
    )


if __name__ == "__main__":
    main()
