"""`earmark detect`."""

import os
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import click

from earmark.audio.file import SUFFIXES, find_audio
from earmark.audio.inputs import open_recording
from earmark.cli.options import config_from, model_options
from earmark.detectors.loading import describe, load_detectors
from earmark.errors import AudioError, SettingError
from earmark.files import write_atomically
from earmark.formats.tables import FORMATS, Recording, TableFormat
from earmark.inference.store import load_model
from earmark.pipeline import find_events


@click.command()
@click.argument("paths", metavar="PATH...", nargs=-1, required=True, type=Path)
@model_options
@click.option(
    "--format", "format_name", type=click.Choice(FORMATS), default="tsv", show_default=True
)
@click.option(
    "-o", "--output", type=Path, help="A file; for several Audacity or Raven tables, a folder."
)
def detect(paths: tuple[Path, ...], format_name: str, output: Path | None, **flags: Any) -> None:
    """Find the events in audio files, folders of them, or WAV on standard input (-)."""
    config, table = config_from(**flags), FORMATS[format_name]
    named = _name_recordings(paths)
    apart = bool(table.suffix_per_recording) and (
        len(named) > 1 or bool(output and output.is_dir())
    )
    _check_output(output, apart, format_name)
    models = [load_model(name) for name in config.models]
    detectors = load_detectors(models, config.classes, config.accelerator)
    band_hz = (
        min(model.card.front_end.low_hz for model in models),
        max(model.card.front_end.high_hz for model in models),
    )
    failed = []

    def recordings() -> Iterator[Recording]:
        for path, name in named.items():
            try:
                yield Recording(name, find_events(open_recording(path), detectors), band_hz)
            except AudioError as error:
                click.echo(f"Error: {error}", err=True)
                failed.append(path)

    _write(recordings(), table, output, apart)
    if config.accelerator == "auto" and len(failed) < len(named):
        click.echo(f"Ran {describe(detectors, config.accelerator)}", err=True)
    if failed:
        sys.exit(1)


def _name_recordings(paths: Sequence[Path]) -> dict[Path, str]:
    """Tables name a file from the folder given, as DCASE's do, unless two would share a name."""
    named: dict[Path, str] = {}
    for path in paths:
        if not os.path.isdir(path):  # noqa: PTH112 (it does not raise on an impossible name)
            named[path] = path.name
        elif found := find_audio(path):
            named |= {each: each.relative_to(path).as_posix() for each in found}
        else:
            raise AudioError(f"{path} holds no audio files", f"Give {' '.join(sorted(SUFFIXES))}.")
    return named if len(set(named.values())) == len(named) else {path: str(path) for path in named}


def _check_output(output: Path | None, apart: bool, format_name: str) -> None:
    if apart and (not output or output.is_file()):
        cause = f"Each recording needs its own {format_name} table"
        raise SettingError(cause, "Give a folder for them with -o.")
    if output and not apart and (output.is_dir() or output.suffix.lower() in SUFFIXES):
        cause = f"{output} is a folder or a recording, and the table would replace it"
        raise SettingError(cause, "Give -o the name of a table, such as events.tsv.")


def _write(
    recordings: Iterator[Recording], table: TableFormat, output: Path | None, apart: bool
) -> None:
    header, parts = table.header, []
    for recording in recordings:
        text = (header + table.rows(recording)).encode(errors="surrogateescape")
        if output and apart:
            inside = [part for part in Path(recording.name).parts if part not in ("/", "..")]
            write_atomically(output / f"{'/'.join(inside)}{table.suffix_per_recording}", text)
            continue
        header = ""
        if output:
            parts.append(text)
        else:
            click.echo(text, nl=False)
    if output and parts:
        write_atomically(output, b"".join(parts))
