"""`earmark transcribe`."""

import tempfile
from pathlib import Path
from typing import Any

import click
import msgspec

from earmark.audio.signal_check import CheckedSource
from earmark.errors import SettingError
from earmark.options import channel_option
from earmark.recordings.inputs import open_recording
from earmark.support.files import write_atomically
from earmark.support.folders import AUDIO_SUFFIXES
from earmark_host.commands.engines import engine_options, load_engines
from earmark_host.separation.stem_files import check_source, write_stems
from earmark_host.transcription.webvtt import to_webvtt


@click.command()
@click.argument("file", type=Path)
@click.option("--format", "format_name", type=click.Choice(["json", "vtt"]), help="[default: json]")
@click.option("-o", "--output", type=Path, help="A .json or .vtt file, or a folder for both.")
@channel_option
@engine_options
def transcribe(
    file: Path, format_name: str | None, output: Path | None, channel: int | None, **engines: Any
) -> None:
    """Write a timeline of FILE's words, music and sounds."""
    if output and output.suffix.lower() in AUDIO_SUFFIXES:
        raise SettingError(f"The timeline would replace {output}", "Give -o a .json or .vtt file.")
    source = CheckedSource(open_recording(file), channel)
    blocks = check_source(source, channel)
    separator, transcriber = load_engines(**engines)
    with tempfile.TemporaryDirectory(prefix="earmark-") as folder:
        write_stems(separator, source, blocks, Path(folder))
        timeline = transcriber.timeline(Path(folder))
    texts = {
        "json": msgspec.json.format(msgspec.json.encode(timeline), indent=1) + b"\n",
        "vtt": to_webvtt(timeline).encode(),
    }
    if not output:
        click.echo(texts[format_name or "json"], nl=False)
    elif not output.is_dir() and (kind := format_name or output.suffix.lower()[1:]) in texts:
        write_atomically(output, texts[kind])
    else:
        for kind in [format_name] if format_name else texts:
            write_atomically(output / f"{file.stem}.{kind}", texts[kind])
