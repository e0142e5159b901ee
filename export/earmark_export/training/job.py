"""From a folder of clips to the best checkpoint."""

import logging
from dataclasses import dataclass
from pathlib import Path

import keras
import msgspec
import numpy as np

from earmark.inference.card import ClassRule, Provenance
from earmark_export.checkpoint import Checkpoint, load_checkpoint, save_checkpoint
from earmark_export.data.catalogue import ClipEntry, class_names, hold_out
from earmark_export.data.examples import Examples, credit_clips, make_examples, scene_maker
from earmark_export.data.library import load_clips
from earmark_export.networks import yamnet
from earmark_export.networks.spec import NetworkSpec
from earmark_export.networks.transplant import start_from_yamnet
from earmark_export.networks.weights import build_network, get_weights, set_weights
from earmark_export.training.loop import Trainer
from earmark_export.training.settings import Settings

_log = logging.getLogger(__name__)

_CALIBRATION_SCENES = 24
_LABELS = (
    "A clip's class is the one that its source gives. Onsets and offsets are computed from each "
    "clip's energy before it is mixed into a synthetic scene."
)
_LOUDNESS_LABELS = (
    "Whether a clip is music is as its source gives it. Foreground and background are computed "
    "from the levels at which clips are mixed into a synthetic scene."
)
_TAUGHT = " Distillation targets are model-labelled, by YAMNet."


@dataclass(frozen=True)
class Start:
    """Where the weights come from: a checkpoint if given, else YAMNet if given, else chance."""

    checkpoint: str | None = None
    yamnet: Path | None = None  # also the teacher
    resume: bool = False


def held_out_examples(
    entries: list[ClipEntry], spec: NetworkSpec, count: int, frames: int
) -> Examples:
    """Scenes of the recordings that training never hears."""
    clips = load_clips(hold_out(entries)[1], spec.front_end.sample_rate_hz)
    return make_examples(scene_maker(clips, spec), spec, (0, 0), count, frames)


def train_network(
    entries: list[ClipEntry], checkpoint_path: Path, settings: Settings, start: Start
) -> Checkpoint:
    keras.utils.set_random_seed(settings.seed)
    spec = NetworkSpec.default(settings.arch, class_names(entries))
    teacher = yamnet.Yamnet(start.yamnet) if start.yamnet else None
    parent = load_checkpoint(start.checkpoint) if start.checkpoint else None
    if parent and parent.spec.arch == spec.arch:
        spec = msgspec.structs.replace(parent.spec, classes=spec.classes)

    rate_hz = spec.front_end.sample_rate_hz
    _log.info("Reading %d clips of %d classes", len(entries), len(class_names(entries)))
    clips = load_clips(hold_out(entries)[0], rate_hz)
    validation = held_out_examples(entries, spec, settings.validation_scenes, spec.scene_frames)
    synthesizer = scene_maker(clips, spec)
    calibration = make_examples(
        synthesizer, spec, (settings.seed, 0), 4 * _CALIBRATION_SCENES, spec.scene_frames
    )

    network = build_network(spec, spec.scene_frames)
    origin = Provenance()
    if parent:
        set_weights(network, spec, parent)
        origin = parent.provenance
    elif teacher:
        start_from_yamnet(network, spec, teacher, calibration.features.astype(np.float32))
        origin = Provenance(f"{yamnet.CREDIT}: its body and part of its classifier")
    provenance = Provenance(
        origin.starting_weights,
        (_LOUDNESS_LABELS if spec.is_tcn else _LABELS)
        + (_TAUGHT if teacher or _TAUGHT in origin.labels else ""),
        tuple(dict.fromkeys(origin.data + credit_clips(clips, rate_hz))),
    )

    def keep_best() -> None:
        rules = tuple(map(ClassRule, spec.classes))
        sample = calibration.first(_CALIBRATION_SCENES)
        save_checkpoint(
            Checkpoint(spec, get_weights(network), rules, provenance, sample), checkpoint_path
        )

    trainer = Trainer(network, spec, settings, synthesizer, teacher)
    state_path = checkpoint_path.with_suffix(".resume")
    if start.resume and state_path.exists():
        trainer.resume(state_path)
    trainer.fit(validation, state_path, keep_best)
    return load_checkpoint(checkpoint_path)
