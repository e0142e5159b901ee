"""From trained weights to a checkpoint whose scores are calibrated."""

import dataclasses
import logging
from collections.abc import Sequence
from pathlib import Path

import click
import soundfile
from msgspec.structs import replace

from bench.wild_clips import WildClip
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
_OWN_ORIGIN = Provenance(mn04.CREDIT, _LABELS)
_LITE_ORIGIN = Provenance(
    f"The checkpoint general, which started from {mn04.CREDIT}",
    f"{_LABELS} The tags of each step are model-labelled, by the model general.",
)
_RANGE_SCENES = 24


def _with_second_stage(
    checkpoint: Checkpoint, weights: Path, clips: Sequence[WildClip]
) -> Checkpoint:
    _log.info("Calibrating the second stage")
    content = quantize_second_stage(read_second_stage(weights), checkpoint.calibration.features)
    stage = SecondStage(len(content), WINDOW_FRAMES, unbiased())
    model = quantize(dataclasses.replace(checkpoint, second_stage=(stage, content)), weights.stem)
    stage = replace(stage, classes=fit_biases(model, clips))
    return dataclasses.replace(checkpoint, second_stage=(stage, content))


@click.command()
@click.argument("out", type=Path)
@click.argument("weights", type=click.Path(exists=True, path_type=Path))
@click.argument("clips", type=click.Path(exists=True, path_type=Path))
@click.argument("corpus", type=click.Path(exists=True, path_type=Path))
@click.argument("wild", type=click.Path(exists=True, path_type=Path))
@click.option("--second", type=click.Path(exists=True, path_type=Path), help="A second stage.")
def main(
    out: Path, weights: Path, clips: Path, corpus: Path, wild: Path, second: Path | None
) -> None:
    """Write the checkpoint OUT. Its rules are still the default ones."""
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(message)s")
    training, held = split_clips(clips)
    held_clips, real = load_clips(held, RATE_HZ), choosing_clips(wild, corpus, held)
    # The checkpoint keeps some scenes of the held-out clips, so those are credited too.
    lengths_s = ((entry, soundfile.info(entry.path).duration) for entry in training + held)
    varied = GeneralSynthesizer(Library(held_clips, RATE_HZ), SPEC.classes)

    _log.info("Calibrating the scores")
    network, spec = read_network(weights)
    real += list(harder_copies(real))
    evidence = calibration.gather_evidence(network, real, spec.front_end)
    calibration.set_doubt(network, calibration.fit_weights(evidence, real))
    checkpoint = Checkpoint(
        spec,
        get_weights(network),
        tuple(map(ClassRule, spec.classes)),
        replace(_OWN_ORIGIN if spec == SPEC else _LITE_ORIGIN, data=credit_entries(lengths_s)),
        make_examples(varied, spec, (0, 1), _RANGE_SCENES, spec.scene_frames),
    )
    if second:
        checkpoint = _with_second_stage(checkpoint, second, real)
    model = quantize(checkpoint, out.stem)
    typical = typical_embeddings(model, typical_scenes(training, spec), spec.classes)
    save_checkpoint(dataclasses.replace(checkpoint, typical_embeddings=typical), out)


if __name__ == "__main__":
    main()
