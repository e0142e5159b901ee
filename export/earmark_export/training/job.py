"""From training audio to the best checkpoint."""

import logging
from pathlib import Path

import keras
import numpy as np

from earmark.inference.card import ClassRule, Provenance
from earmark_export.checkpoint import Checkpoint, load_checkpoint, save_checkpoint
from earmark_export.data.entries import ClipEntry, has_recordings
from earmark_export.data.examples import (
    Alternating,
    Examples,
    credit_clips,
    make_examples,
    scene_maker,
)
from earmark_export.data.library import load_clips
from earmark_export.data.split import halves, hold_out
from earmark_export.networks import yamnet
from earmark_export.networks.bodies import PARTS
from earmark_export.networks.spec import NetworkSpec
from earmark_export.networks.transplant import start_from_yamnet
from earmark_export.training.design import Design
from earmark_export.training.heads import CALIBRATION_SCENES, with_head
from earmark_export.training.loop import Trainer
from earmark_export.training.settings import Epoch, Settings
from earmark_export.weights import build_network, get_weights, set_weights

_log = logging.getLogger(__name__)

CLIP_LABELS = (
    "A clip's class is the one that its source gives. Onsets and offsets are computed from each "
    "clip's energy before it is mixed into a synthetic scene."
)
_TABLE_LABELS = "Classes, onsets and offsets are as the recordings' label tables give them."
_LOUDNESS_LABELS = (
    "Whether a clip is music is as its source gives it. Foreground and background are computed "
    "from the levels at which clips are mixed into a synthetic scene."
)
DISTILLED = " Distillation targets are model-labelled, by "
_TAUGHT = f"{DISTILLED}YAMNet."


def held_out_examples(
    entries: list[ClipEntry], spec: NetworkSpec, count: int, frames: int
) -> Examples:
    """Scenes of the recordings that training never hears, of each half of them in turn."""
    rate_hz, low_hz = spec.front_end.sample_rate_hz, spec.front_end.low_hz
    makers = (
        scene_maker(load_clips(half, rate_hz, low_hz), spec, as_recorded=True)
        for half in halves(hold_out(entries)[1])
    )
    return make_examples(Alternating(*makers), spec, (0, 0), max(2, count), frames)


def train_network(
    entries: list[ClipEntry], checkpoint_path: Path, settings: Settings, design: Design
) -> tuple[Checkpoint, list[Epoch]]:
    keras.utils.set_random_seed(settings.seed)
    spec, parent = design.spec, design.parent
    teacher = yamnet.Yamnet(design.yamnet) if design.yamnet else None

    rate_hz = spec.front_end.sample_rate_hz
    _log.info("Reading %d clips of %d classes", len(entries), len(spec.classes))
    clips = load_clips(hold_out(entries)[0], rate_hz, spec.front_end.low_hz)
    validation = held_out_examples(entries, spec, 3 * settings.validation_scenes, spec.scene_frames)
    synthesizer = scene_maker(clips, spec)
    count = CALIBRATION_SCENES * (1 if parent else 4)
    calibration = make_examples(synthesizer, spec, (settings.seed, 0), count, spec.scene_frames)

    network = build_network(spec, spec.scene_frames)
    origin = Provenance()
    if parent:
        set_weights(network, spec, parent)
        origin = parent.provenance
    elif teacher:
        start_from_yamnet(network, spec, teacher, calibration.features.astype(np.float32))
        origin = Provenance(f"{yamnet.CREDIT}: its body and part of its classifier")
    labels = _TABLE_LABELS if has_recordings(entries) else CLIP_LABELS
    provenance = Provenance(
        " ".join(filter(None, (design.parent_credit, origin.starting_weights))),
        (_LOUDNESS_LABELS if spec.is_tcn else labels)
        + (_TAUGHT if teacher else _inherited_teaching(origin)),
        tuple(dict.fromkeys(origin.data + credit_clips(clips, rate_hz))),
    )

    def keep_best() -> None:
        rules = tuple(map(ClassRule, spec.classes))
        sample = calibration.first(CALIBRATION_SCENES)
        best = Checkpoint(spec, get_weights(network), rules, provenance, sample)
        if parent and design.keep:
            best = with_head(parent, best, PARTS[spec.body].shared)
        save_checkpoint(best, checkpoint_path)

    def restore_best() -> None:
        set_weights(network, spec, load_checkpoint(checkpoint_path))

    # What the kept classes sound like is the only other audio that comes with a checkpoint.
    rivals = parent.calibration.features if parent and design.keep else None
    trainer = Trainer(network, spec, settings, synthesizer, teacher, rivals)
    state_path = checkpoint_path.with_suffix(".resume")
    if settings.resume and state_path.exists():
        trainer.resume(state_path)
    trainer.fit(validation, state_path, keep_best, restore_best)
    return load_checkpoint(checkpoint_path), trainer.progress.history


def _inherited_teaching(origin: Provenance) -> str:
    return "".join(origin.labels.partition(DISTILLED)[1:])
