"""`earmark train`."""

import dataclasses
import logging
from pathlib import Path
from typing import Any, get_args

import click
from click.core import ParameterSource
from msgspec.structs import replace

from earmark.errors import DataError, SettingError
from earmark.inference.store import GENERAL, GENERAL_LITE
from earmark.options import Between
from earmark.support.files import write_atomically
from earmark_export.checkpoint import Checkpoint, load_checkpoint, save_checkpoint
from earmark_export.commands import options
from earmark_export.data.band import front_end_for
from earmark_export.data.catalogue import read_data
from earmark_export.data.entries import MUSIC, OTHER, ClipEntry, class_names, has_recordings
from earmark_export.data.screening import DataTally
from earmark_export.data.split import groups_by_class
from earmark_export.networks.spec import TCN_SIZES, Arch
from earmark_export.tensorflow_import import import_tensorflow
from earmark_export.training.design import Design, design_network
from earmark_export.training.heads import without_last_head
from earmark_export.training.presets import PRESETS
from earmark_export.training.settings import ADAM_RATE, Optimizer, Schedule, Settings

_log = logging.getLogger(__name__)

_SEFIRE = "sefire"
_EPOCHS_FROM_GENERAL = 12  # its body is quick, and learns slowly
# The architectures that each option applies to.
_ONLY_FOR = {
    "yamnet": ("yoho",),
    "head_epochs": ("yoho",),
    "keep_classes": ("yoho",),
    "preset": ("yoho-paper",),
    "sample_rate": ("yoho", "yoho-paper"),
    "band": ("yoho", "yoho-paper"),
    "start": get_args(Arch),
}


@click.command()
@options.data_options
@options.tflite_output_option
@options.description_option
@click.option("--keep-classes", is_flag=True, help="Add to the starting model's classes.")
@options.band_options
@options.setting("--arch", click.Choice([*get_args(Arch), _SEFIRE]), "See docs/training.md.")
@click.option("--preset", type=click.Choice(PRESETS), help="One of the YOHO paper's settings.")
@click.option(
    "--start",
    metavar="CHECKPOINT",
    help="Starting weights, such as general-lite.  "
    "[default: YAMNet if given, else general; random unless yoho]",
)
@click.option("--yamnet", type=Path, help="YAMNet as ONNX, to distil from throughout.")
@click.option("--resume", is_flag=True, help="Go on with an interrupted run.")
@options.setting(
    "--epochs",
    click.IntRange(1, 10_000),
    f"The learning rate falls over this many. {_EPOCHS_FROM_GENERAL} for all of general's layers.",
)
@options.setting("--head-epochs", click.IntRange(0, 10_000), "Then this many, body frozen.")
@options.setting("--scenes-per-epoch", click.IntRange(1, 20_000), "Fresh scenes in each epoch.")
@options.setting("--validation-scenes", click.IntRange(1, 5_000), "Scenes of held-out recordings.")
@options.setting("--batch-scenes", click.IntRange(1, 256), "Scenes in each gradient step.")
@options.setting(
    "--optimizer", click.Choice(get_args(Optimizer)), "Else adam for yoho-paper and the TCNs."
)
@options.setting("--learning-rate", Between(0, 1, min_open=True), f"{ADAM_RATE} with adam.")
@options.setting("--patience-epochs", click.IntRange(1), "Stop after this many with no gain.")
@options.setting("--seed", click.IntRange(0, 2**31), "Seeds the weights and the scenes.")
def train(output: Path, description: str, **given: Any) -> None:
    """Train on DATA and export an int8 model.

    DATA holds recordings with label tables, or a folder of clips for each class. A report and the
    float checkpoint are written beside MODEL.
    """
    settings = _settings(given)
    data, classes, backgrounds = given["data"], given["classes"], given["backgrounds"]
    tally = DataTally()
    entries = read_data(data, classes, backgrounds, given["label_column"], given["channel"], tally)
    _check_data(entries, given["arch"])
    if given["arch"] == _SEFIRE:
        options.warn_about(entries, needs_negatives=False)
        _train_sefire(entries, output, description, settings)
        tally.log()
        return
    start = given["start"]
    if not start and settings.arch == "yoho" and not given["yamnet"]:
        start = GENERAL
    is_resumed = settings.resume and start in (GENERAL, GENERAL_LITE)
    begun = _begun_from(output, settings.arch, given["keep_classes"]) if is_resumed else None
    if given["keep_classes"] and start:
        entries = _only_new(entries, (begun or load_checkpoint(start)).spec.classes)
    notes = options.warn_about(entries)
    rate_hz, band_hz = given["sample_rate"], given["band"]
    front_end = front_end_for(rate_hz, band_hz) if rate_hz or band_hz else None
    preset = PRESETS.get(given["preset"])
    yamnet, keep = given["yamnet"], given["keep_classes"]
    design = design_network(entries, settings.arch, begun or start, yamnet, keep, front_end, preset)
    _train(entries, output, description, settings, design, notes)
    tally.log()


def _settings(given: dict[str, Any]) -> Settings:
    def imply(**values: object) -> None:
        source_of = click.get_current_context().get_parameter_source
        given.update({k: v for k, v in values.items() if source_of(k) is ParameterSource.DEFAULT})

    if preset := PRESETS.get(given["preset"]):
        given["spec_augment"] = preset.spec_augment
        imply(arch="yoho-paper", batch_scenes=preset.batch_scenes)
    if given["arch"] == _SEFIRE:
        if given["optimizer"] != "muon":
            raise SettingError("sefire trains only with muon", "Leave out --optimizer.")
        imply(epochs=48, scenes_per_epoch=1_600, batch_scenes=32, learning_rate=0.006)
    elif given["arch"] != "yoho":
        imply(optimizer="adam")
    elif given["start"] in (None, GENERAL, GENERAL_LITE) and not (
        given["yamnet"] or given["keep_classes"]
    ):
        imply(epochs=_EPOCHS_FROM_GENERAL)
    if given["optimizer"] == "adam":
        imply(learning_rate=ADAM_RATE)
    for name, arches in _ONLY_FOR.items():
        if given[name] and given["arch"] not in arches:
            flag = f"--{name.replace('_', '-')}"
            raise SettingError(f"{flag} does not apply to {given['arch']}", f"Leave out {flag}.")
    if preset and (given["sample_rate"] or given["band"]):
        raise SettingError(
            "A preset has its own sample rate and band", "Leave out one or the other."
        )
    if given["keep_classes"] and given["yamnet"]:
        raise SettingError("With --keep-classes there is no body to distil", "Leave out --yamnet.")
    settings = Settings(
        **{name: given[name] for name in Settings.__struct_fields__ if name in given}
    )
    if given["keep_classes"]:
        return replace(settings, epochs=0, head_epochs=settings.epochs + settings.head_epochs)
    return settings


def _begun_from(output: Path, arch: Arch, keep_classes: bool) -> Checkpoint | None:
    """What an interrupted run has made of a shipped model, which an upgrade may have replaced."""
    path = output.with_suffix(".npz")
    if not (path.exists() and output.with_suffix(".resume").exists()):
        return None
    own = load_checkpoint(path)
    if keep_classes:
        return without_last_head(own) if len(own.spec.heads) == 2 else None
    return own if own.spec.arch == arch else None


def _check_data(entries: list[ClipEntry], arch: str) -> None:
    classes = class_names(entries)
    if has_recordings(entries) and arch in (*TCN_SIZES, _SEFIRE):
        raise DataError(f"{arch} does not learn from label tables", "Give it clips of each class.")
    if arch in TCN_SIZES and (MUSIC not in classes or len(classes) < 2):
        raise DataError(
            "A TCN learns from clips labelled music, and from clips of at least one other class",
            "Add a `music` class, and `speech` or other sounds to lay over it.",
        )
    if arch == _SEFIRE and len(classes) < 2:
        raise DataError("SeFiRe tells classes apart, and there is only one", "Add another.")


def _only_new(entries: list[ClipEntry], kept: tuple[str, ...]) -> list[ClipEntry]:
    """Examples of a kept class become sounds that the new classes must ignore."""
    known = {label.casefold() for label in kept}
    if again := [label for label in class_names(entries) if label.casefold() in known]:
        _log.warning("Warning: kept as they are, and not learned again: %s", ", ".join(again))
    entries = [
        dataclasses.replace(
            entry,
            label=OTHER if entry.label in again else entry.label,
            events=tuple(event for event in entry.events if event.label not in again),
        )
        for entry in entries
    ]
    if not class_names(entries):
        raise DataError("There is no new class to add", "Leave out --keep-classes.")
    return entries


def _train(
    entries: list[ClipEntry],
    output: Path,
    description: str,
    settings: Settings,
    design: Design,
    notes: list[str],
) -> None:
    import_tensorflow("train", "Training", "onnx", "matplotlib")
    from earmark_export.int8.exporting import TUNING_FRAMES, export_model
    from earmark_export.report import render_report
    from earmark_export.training.job import held_out_examples, train_network

    checkpoint_path, report_path = output.with_suffix(".npz"), output.with_suffix(".html")
    checkpoint, history = train_network(entries, checkpoint_path, settings, design)
    scenes = held_out_examples(entries, design.spec, settings.validation_scenes, TUNING_FRAMES)
    result = export_model(checkpoint, output, description, scenes, has_recordings(entries))
    save_checkpoint(result.checkpoint, checkpoint_path)
    counts = {label: len(groups) for label, groups in groups_by_class(entries).items()}
    page = render_report(result.model.card, counts, notes, history, result.compared, result.scene_s)
    write_atomically(report_path, page.encode(errors="replace"))
    click.echo(f"{result.report}\nThe report is {report_path}")


def _train_sefire(
    entries: list[ClipEntry], output: Path, description: str, settings: Settings
) -> None:
    import_tensorflow("train", "Training")
    from earmark_export.sefire.job import make_sefire

    steps = max(1, settings.epochs * settings.scenes_per_epoch // settings.batch_scenes)
    rate, seed = settings.learning_rate, settings.seed
    schedule = Schedule(steps, settings.batch_scenes, rate, 0.6, 0.05, seed, settings.resume)
    click.echo(make_sefire(entries, output, description, schedule))
