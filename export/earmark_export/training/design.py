"""Settles which network is to be trained and what it starts from, before TensorFlow loads."""

import logging
from dataclasses import dataclass
from pathlib import Path

from msgspec.structs import replace

from earmark.errors import SettingError
from earmark.features.log_mel import FrontEnd
from earmark_export.checkpoint import Checkpoint, load_checkpoint
from earmark_export.data.band import front_end_hearing, with_filters_of
from earmark_export.data.entries import ClipEntry, class_names
from earmark_export.networks.spec import (
    LITE_FRONT_END,
    MOBILENET_FRONT_END,
    STEP_FRAMES,
    Arch,
    NetworkSpec,
)
from earmark_export.training.presets import Preset

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Design:
    """The weights come from the parent if there is one, else from YAMNet, else from chance."""

    spec: NetworkSpec
    parent: Checkpoint | None = None
    parent_credit: str = ""
    yamnet: Path | None = None  # also the teacher
    keep: bool = False  # the parent's classes, beside the spec's


def design_network(
    entries: list[ClipEntry],
    arch: Arch = "yoho",
    start: str | Checkpoint | None = None,
    yamnet: Path | None = None,
    keep: bool = False,
    front_end: FrontEnd | None = None,
    preset: Preset | None = None,
) -> Design:
    spec = NetworkSpec.default(arch, class_names(entries))
    parent, credit = (start if isinstance(start, Checkpoint) else None), ""
    if start and not isinstance(start, Checkpoint):
        parent = load_checkpoint(start)
        credit = f"The checkpoint {Path(start).name}, which started from"
    if parent and parent.spec.arch == arch:
        spec = replace(parent.spec, classes=spec.classes, kept_counts=())
    if yamnet and spec.body != "yamnet":
        _log.warning("Warning: the start does not have YAMNet's body, so YAMNet cannot teach it")
        yamnet = None
    front_end = front_end and _suited_to(spec, front_end)
    if preset:
        front_end = preset.front_end
        spec = replace(spec, window_frames=preset.window_frames, regularized=preset.regularized)
    if front_end and front_end != spec.front_end and (keep or yamnet or spec.is_tcn):
        fixed_by = "--keep-classes" if keep else "--yamnet" if yamnet else f"--arch {arch}"
        raise SettingError(
            f"With {fixed_by}, the sample rate and the band cannot change",
            "Train a model of its own. A device runs several: repeat --model.",
        )
    has_usual_band = spec.front_end in (FrontEnd(), MOBILENET_FRONT_END, LITE_FRONT_END)
    if has_usual_band and not (front_end or keep or yamnet or spec.is_tcn):
        front_end = _suited_to(spec, front_end_hearing(entries))
    return Design(
        replace(spec, front_end=front_end or spec.front_end), parent, credit, yamnet, keep
    )


def _suited_to(spec: NetworkSpec, front_end: FrontEnd) -> FrontEnd:
    """Front ends are chosen with YAMNet's filters, and the MobileNet has its own."""
    if spec.body == "yamnet":
        return front_end
    is_usual = front_end == FrontEnd()
    suited = MOBILENET_FRONT_END if is_usual else with_filters_of(MOBILENET_FRONT_END, front_end)
    # A step lasts as long, however few frames it has.
    return replace(suited, hop_samples=suited.hop_samples * STEP_FRAMES // spec.step_frames)
