"""From `general`'s trained weights to a checkpoint whose scores are calibrated."""

import dataclasses
import logging
from pathlib import Path

import click
import soundfile
from msgspec.structs import replace

from earmark.inference.card import ClassRule, Provenance, SecondStage
from earmark_export.checkpoint import Checkpoint, save_checkpoint
from earmark_export.data.examples import credit_entries, make_examples
from earmark_export.data.library import Library, load_clips
from earmark_export.int8.quantize import quantize
from earmark_export.int8.second_stage import quantize_second_stage
from earmark_export.int8.typical import typical_embeddings
from earmark_export.networks.second_stage import WINDOW_FRAMES
from earmark_export.training.job import CLIP_LABELS, DISTILLED
from earmark_export.weights import get_weights
from recipes.general import calibration, mn04
from recipes.general.choosing import choosing_clips, harder_copies
from recipes.general.render import split_clips
from recipes.general.scenes import GeneralSynthesizer
from recipes.general.second_calibration import fit_biases, unbiased
from recipes.general.spec import SPEC
from recipes.general.stored import read_network, read_second_stage
from recipes.general.tones import RATE_HZ
from recipes.general.typical import typical_scenes

_log = logging.getLogger(__name__)

_LABELS = (
    f"{CLIP_LABELS} Scores are calibrated, and rules chosen, on real recordings that no weights "
    f"were trained on.{DISTILLED}mn04 and YAMNet (Google, Apache-2.0), as are the clips whose "
    "source gives no class."
)
_RANGE_SCENES = 24


@click.command()
@click.argument("out", type=Path)
@click.argument("weights", type=click.Path(exists=True, path_type=Path))
@click.argument("second_weights", type=click.Path(exists=True, path_type=Path))
@click.argument("clips", type=click.Path(exists=True, path_type=Path))
@click.argument("corpus", type=click.Path(exists=True, path_type=Path))
@click.argument("wild", type=click.Path(exists=True, path_type=Path))
def main(
    out: Path, weights: Path, second_weights: Path, clips: Path, corpus: Path, wild: Path
) -> None:
    """Write the checkpoint OUT. Its rules are still the default ones."""
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(message)s")
    training, held = split_clips(clips)
    held_clips, real = load_clips(held, RATE_HZ), choosing_clips(wild, corpus, held)
    # The checkpoint keeps some scenes of the held-out clips, so those are credited too.
    lengths_s = ((entry, soundfile.info(entry.path).duration) for entry in training + held)
    varied = GeneralSynthesizer(Library(held_clips, RATE_HZ), SPEC.classes)

    _log.info("Calibrating the scores")
    network = read_network(weights)
    copies = list(harder_copies(real))
    evidence = calibration.gather_evidence(network, real + copies)
    calibration.set_doubt(network, calibration.fit_weights(evidence, real + copies))
    checkpoint = Checkpoint(
        SPEC,
        get_weights(network),
        tuple(map(ClassRule, SPEC.classes)),
        Provenance(mn04.CREDIT, _LABELS, credit_entries(lengths_s)),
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

    typical = typical_embeddings(model, typical_scenes(training), SPEC.classes)
    save_checkpoint(dataclasses.replace(checkpoint, typical_embeddings=typical), out)


if __name__ == "__main__":
    main()
