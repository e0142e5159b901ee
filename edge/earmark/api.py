"""The public functions."""

import os
from collections.abc import Collection
from pathlib import Path

from earmark.config.schema import Config
from earmark.detectors.base import BuildOptions, Detector
from earmark.detectors.loading import load_detectors, load_models
from earmark.errors import SettingError
from earmark.events import Event
from earmark.pipeline import find_events
from earmark.recordings.inputs import open_recording


def load_detector(
    model: str | os.PathLike[str] = "general",
    *,
    classes: Collection[str] = (),
    accelerator: str = "auto",
) -> Detector:
    """A streaming detector for a model's name or path, as `--model` takes it."""
    return _load(model, classes, accelerator, whole_files=False)


def _load(
    model: str | os.PathLike[str], classes: Collection[str], accelerator: str, whole_files: bool
) -> Detector:
    classes = [classes] if isinstance(classes, str) else classes
    options = BuildOptions(classes, accelerator, whole_files)
    return load_detectors(load_models([os.fspath(model)], Config()), options)[0]


def detect_file(
    path: str | os.PathLike[str],
    model: str | os.PathLike[str] = "general",
    *,
    classes: Collection[str] = (),
    accelerator: str = "auto",
    channel: int | None = None,
) -> list[Event]:
    """The events in an audio file, by onset."""
    if channel is not None and channel < 1:
        raise SettingError(f"There is no channel {channel}", "Count them from 1.")
    detector = _load(model, classes, accelerator, whole_files=True)
    return find_events(open_recording(Path(path)), [detector], channel)
