"""From trained weights to a checkpoint whose scores are calibrated."""

import dataclasses
import logging
from pathlib import Path

import click
from msgspec.structs import replace

from earmark.inference.card import ClassRule, Provenance
from earmark_export.checkpoint import Checkpoint, save_checkpoint
from earmark_export.data.examples import make_examples
from earmark_export.data.library import Library, load_clips
from earmark_export.int8.quantize import quantize
from earmark_export.int8.typical import typical_embeddings
from earmark_export.networks.spec import NetworkSpec
from earmark_export.training.job import CLIP_LABELS, DISTILLED
from earmark_export.weights import get_weights
from recipes.general import calibration, mn04
from recipes.general.choosing import choosing_clips, masked_copies
from recipes.general.render import credits_of, split_clips
from recipes.general.scenes import GeneralSynthesizer
from recipes.general.spec import LITE_SPEC, QUICK_SPEC, SPEC
from recipes.general.stored import read_network
from recipes.general.tones import RATE_HZ
from recipes.general.typical import typical_scenes

_log = logging.getLogger(__name__)

_LABELS = (
    f"{CLIP_LABELS} Scores are calibrated, and rules chosen, on real recordings that no weights "
    f"were trained on.{DISTILLED}mn04 and YAMNet (Google, Apache-2.0), as are the clips whose "
    "source gives no class."
)
_FROM_GENERAL = f"The checkpoint general, which started from {mn04.CREDIT}"
_LITE_LABELS = f"{_LABELS} The tags of each step are model-labelled, by the model general."
_QUICK_LABELS = f"{_LABELS} It also learned scores that are model-labelled, by the model general."
_RANGE_SCENES = 24


def _origin(spec: NetworkSpec) -> Provenance:
    if spec == LITE_SPEC:
        return Provenance(_FROM_GENERAL, _LITE_LABELS)
    if spec == QUICK_SPEC:
        return Provenance(_FROM_GENERAL, _QUICK_LABELS)
    return Provenance(mn04.CREDIT, _LABELS)


@click.command()
@click.argument("out", type=Path)
@click.argument("weights", type=click.Path(exists=True, path_type=Path))
@click.argument("clips", type=click.Path(exists=True, path_type=Path))
@click.argument("corpus", type=click.Path(exists=True, path_type=Path))
@click.argument("folders", type=click.Path(exists=True, path_type=Path), nargs=-1, required=True)
def main(out: Path, weights: Path, clips: Path, corpus: Path, folders: tuple[Path, ...]) -> None:
    """Write the checkpoint OUT, with default rules. The FOLDERS hold real recordings."""
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(message)s")
    training, held = split_clips(clips)
    held_clips, real = load_clips(held, RATE_HZ), choosing_clips(folders, corpus, held)
    varied = GeneralSynthesizer(Library(held_clips, RATE_HZ), SPEC.classes)

    _log.info("Calibrating the scores")
    network, spec = read_network(weights)
    real += list(masked_copies(real))
    evidence = calibration.gather_evidence(network, real, spec.front_end)
    calibration.set_doubt(network, calibration.fit_weights(evidence, real))
    checkpoint = Checkpoint(
        spec,
        get_weights(network),
        tuple(map(ClassRule, spec.classes)),
        replace(_origin(spec), data=credits_of(clips)),
        make_examples(varied, spec, (0, 1), _RANGE_SCENES, spec.scene_frames),
    )
    model = quantize(checkpoint, out.stem)
    typical = typical_embeddings(model, typical_scenes(training, spec), spec.classes)
    save_checkpoint(dataclasses.replace(checkpoint, typical_embeddings=typical), out)


if __name__ == "__main__":
    main()
