"""`earmark train` and `earmark export`. TensorFlow loads only once one of them runs."""

import os
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import Any, get_args

import click

from earmark.cli.options import Command, split_names
from earmark.errors import DataError, SettingError
from earmark.extras import needs_extra
from earmark.inference.store import Model, load_model, shipped_names, write_model
from earmark.names import check_known
from earmark.native_log import native_output_hidden
from earmark_export.data.catalogue import (
    BACKGROUND,
    MUSIC,
    OTHER,
    ClipEntry,
    class_names,
    find_clips,
    hold_out,
)
from earmark_export.networks.spec import TCN_SIZES, Arch
from earmark_export.training.settings import Settings

_DEFAULTS = Settings()


def _model_path(ctx: click.Context, param: click.Parameter, path: Path) -> Path:
    return path if path.suffix == ".tflite" else path.with_name(f"{path.name}.tflite")


_output_option = click.option(
    "-o",
    "--output",
    required=True,
    metavar="MODEL",
    type=click.Path(dir_okay=False, path_type=Path),
    callback=_model_path,
    help="The .tflite to write. Its card goes beside it.",
)
_description_option = click.option("--description", default="", help="One line for the card.")


def _setting(flag: str, kind: click.ParamType[Any], text: str) -> Callable[[Command], Command]:
    default = getattr(_DEFAULTS, flag.removeprefix("--").replace("-", "_"))
    return click.option(flag, type=kind, default=default, show_default=True, help=text)


def _import_tensorflow() -> None:
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "2")
    # TensorFlow leaves oneDNN off on some CPUs where it trains a sixth faster.
    os.environ.setdefault("TF_ENABLE_ONEDNN_OPTS", "1")
    with needs_extra("train", "Training and export"), native_output_hidden():
        for package in ("onnx", "scipy", "tqdm", "tensorflow"):
            import_module(package)


def _clips_of(data: Path, classes: tuple[str, ...], arch: Arch) -> list[ClipEntry]:
    entries = find_clips(data)
    if classes:
        check_known(classes, class_names(entries), f"a class in {data}")
        order = (*classes, OTHER, BACKGROUND)
        chosen = (entry for entry in entries if entry.label in order)
        entries = sorted(chosen, key=lambda entry: order.index(entry.label))
    if arch in TCN_SIZES and (MUSIC not in class_names(entries) or len(class_names(entries)) < 2):
        raise DataError(
            "A TCN learns from clips labelled music, and from clips of at least one other class",
            "Add a `music` class, and `speech` or other sounds to lay over it.",
        )
    hold_out(entries)  # refuses too few recordings before the slow import
    return entries


@click.command()
@click.argument("data", type=click.Path(path_type=Path))
@_output_option
@_description_option
@_setting("--arch", click.Choice(get_args(Arch)), "docs/training.md compares them.")
@click.option("--classes", metavar="A,B", callback=split_names, help="Train on these labels only.")
@click.option(
    "--start",
    metavar="CHECKPOINT",
    help="Starting weights.  [default: YAMNet if given, else general; random unless yoho]",
)
@click.option(
    "--yamnet", type=click.Path(path_type=Path), help="YAMNet as ONNX, to distil from throughout."
)
@click.option("--resume", is_flag=True, help="Go on with an interrupted run.")
@_setting("--epochs", click.IntRange(1, 10_000), "The learning rate falls over this many.")
@_setting("--head-epochs", click.IntRange(0, 10_000), "Then this many quick ones, body frozen.")
@_setting("--scenes-per-epoch", click.IntRange(1, 20_000), "Fresh scenes in each epoch.")
@_setting("--validation-scenes", click.IntRange(1, 5_000), "Scenes of held-out recordings.")
@_setting("--batch-scenes", click.IntRange(1, 256), "Scenes in each gradient step.")
@_setting("--learning-rate", click.FloatRange(0, 1, min_open=True), "Adam's highest rate.")
@_setting("--patience-epochs", click.IntRange(1), "Stop after this many without improvement.")
@_setting("--seed", click.IntRange(0, 2**31), "Seeds the weights and the scenes.")
def train(
    data: Path,
    output: Path,
    description: str,
    classes: tuple[str, ...],
    start: str | None,
    yamnet: Path | None,
    resume: bool,
    **options: Any,
) -> None:
    """Train on the clips in DATA and export an int8 model.

    The float checkpoint is kept beside MODEL, as .npz.
    """
    settings = Settings(**options)
    if settings.arch != "yoho" and yamnet:
        raise SettingError(f"{settings.arch} does not learn from YAMNet", "Leave out --yamnet.")
    if settings.arch != "yoho" and settings.head_epochs:
        raise SettingError(f"{settings.arch} has no separate head", "Leave out --head-epochs.")
    if settings.arch == "yoho" and not (start or yamnet):
        start = "general"
    entries = _clips_of(data, classes, settings.arch)
    _import_tensorflow()
    from earmark_export.checkpoint import save_checkpoint
    from earmark_export.int8.exporting import TUNING_FRAMES, export_model
    from earmark_export.training.job import Start, held_out_examples, train_network

    checkpoint_path = output.with_suffix(".npz")
    checkpoint = train_network(entries, checkpoint_path, settings, Start(start, yamnet, resume))
    scenes = held_out_examples(entries, checkpoint.spec, settings.validation_scenes, TUNING_FRAMES)
    result = export_model(checkpoint, output, description, scenes)
    save_checkpoint(result.checkpoint, checkpoint_path)
    click.echo(result.report)


@click.command()
@click.argument("checkpoint_name", metavar="CHECKPOINT")
@_output_option
@_description_option
@click.option(
    "--data",
    type=click.Path(path_type=Path),
    help="The training folder, to tune thresholds and compare on its held-out recordings.",
)
@_setting("--validation-scenes", click.IntRange(1, 5_000), "Scenes to mix from --data.")
@click.option(
    "--target",
    type=click.Choice(["cpu", "edgetpu"]),
    default="cpu",
    show_default=True,
    help="edgetpu also checks every operator, and compiles the model if it can.",
)
def export(
    checkpoint_name: str,
    output: Path,
    description: str,
    data: Path | None,
    validation_scenes: int,
    target: str,
) -> None:
    """Quantize a checkpoint to int8, and compare it with the float network.

    With --target edgetpu, CHECKPOINT may also be a .tflite or a shipped model's name. That model
    is compiled as it is, with no need for TensorFlow.
    """
    is_model = checkpoint_name.endswith(".tflite") or checkpoint_name in shipped_names()
    if target == "edgetpu" and is_model and not data:
        model = load_model(checkpoint_name)
        write_model(model, output)
    else:
        model = _quantize(checkpoint_name, output, description, data, validation_scenes)
    if target == "edgetpu":
        with needs_extra("train", "The Edge TPU check"):
            from earmark_export.edgetpu.compiler import compile_for_edgetpu
        click.echo(compile_for_edgetpu(model, output))


def _quantize(name: str, output: Path, description: str, data: Path | None, count: int) -> Model:
    _import_tensorflow()
    from earmark_export.checkpoint import load_checkpoint
    from earmark_export.int8.exporting import TUNING_FRAMES, export_model
    from earmark_export.training.job import held_out_examples

    checkpoint, scenes = load_checkpoint(name), None
    if data:
        spec = checkpoint.spec
        entries = _clips_of(data, () if spec.is_tcn else spec.classes, spec.arch)
        scenes = held_out_examples(entries, spec, count, TUNING_FRAMES)
    result = export_model(checkpoint, output, description, scenes)
    click.echo(result.report)
    return result.model
