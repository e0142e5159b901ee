"""The public functions."""

import os
from collections.abc import Collection, Mapping
from pathlib import Path

import msgspec

from earmark.config.schema import Config
from earmark.detectors.base import BuildOptions, Detector
from earmark.detectors.loading import load_detectors, load_models
from earmark.detectors.rules import check_calibrated, has_least_levels
from earmark.errors import SettingError
from earmark.events import Event
from earmark.pipeline import find_events
from earmark.recordings.inputs import open_recording

Rules = Mapping[str, Mapping[str, float]]  # as `[rules]` in a config: by class, and then by field


def load_detector(
    model: str | os.PathLike[str] = "general",
    *,
    classes: Collection[str] = (),
    accelerator: str = "auto",
    rules: Rules | None = None,
    calibration_db: float | None = None,
) -> Detector:
    """A streaming detector for a model's name or path, as `--model` takes it."""
    config = _config_of(rules, calibration_db)
    detector = _load(model, classes, accelerator, config, whole_files=False)
    if not has_least_levels(detector.rules):
        return detector
    from earmark.detectors.level_gate import GatedDetector

    return GatedDetector(detector, config.input.calibration_db)


def _config_of(rules: Rules | None, calibration_db: float | None) -> Config:
    given = {"rules": rules or {}, "input": {"calibration_db": calibration_db}}
    try:
        # The hook takes NumPy's numbers.
        return msgspec.convert(msgspec.to_builtins(given, enc_hook=_plain), Config)
    except (TypeError, ValueError, msgspec.ValidationError) as error:
        fix = 'Write them like rules={"dog": {"min_level_dba": 45}}, calibration_db=120.'
        raise SettingError(f"The rules or the calibration cannot be used: {error}", fix) from error


def _plain(value: object) -> object:
    return dict(value) if isinstance(value, Mapping) else float(value)  # type: ignore[arg-type]


def _load(
    model: str | os.PathLike[str],
    classes: Collection[str],
    accelerator: str,
    config: Config,
    whole_files: bool,
) -> Detector:
    classes = [classes] if isinstance(classes, str) else classes
    options = BuildOptions(classes, accelerator, whole_files)
    detector = load_detectors(load_models([os.fspath(model)], Config()), options, config.rules)[0]
    check_calibrated(detector.rules, config.input.calibration_db)
    return detector


def detect_file(
    path: str | os.PathLike[str],
    model: str | os.PathLike[str] = "general",
    *,
    classes: Collection[str] = (),
    accelerator: str = "auto",
    channel: int | None = None,
    rules: Rules | None = None,
    calibration_db: float | None = None,
) -> list[Event]:
    """The events in an audio file, by onset."""
    if channel is not None and channel < 1:
        raise SettingError(f"There is no channel {channel}", "Count them from 1.")
    config = _config_of(rules, calibration_db)
    detector = _load(model, classes, accelerator, config, whole_files=True)
    return find_events(open_recording(Path(path)), [detector], channel, config.input.calibration_db)
