"""`earmark separate`."""

import re
from pathlib import Path

import click
import numpy as np

from earmark.audio.signal_check import CheckedSource
from earmark.errors import SettingError
from earmark.options import channel_option
from earmark.recordings.inputs import open_recording
from earmark.support.names import check_known
from earmark_host.commands.engines import MAX_DB, load_separator, weights_option
from earmark_host.separation.remix import gains_for_snr
from earmark_host.separation.spec import STEMS
from earmark_host.separation.stem_files import (
    REMIX,
    check_source,
    stem_path,
    write_remix,
    write_stems,
)
from earmark_host.transcription.transcriber import SPEECH_SNR_DB

_NUMBER = r"[+-]?\d{1,3}(?:\.\d*)?|[+-]?\.\d+"


@click.command()
@click.argument("file", type=Path)
@click.option(
    "-o", "--output", required=True, metavar="DIR", type=click.Path(file_okay=False, path_type=Path)
)
@channel_option
@weights_option
@click.option("--remix", type=click.Choice(STEMS), help="Also write remix.wav, led by this stem.")
@click.option(
    "--snr",
    metavar="DB|STEM=DB,...",
    help=f"Its level over the others together, or over each.  [default: {SPEECH_SNR_DB}]",
)
@click.option(
    "--gains",
    metavar="STEM=GAIN,...",
    help="Write remix.wav with these, such as music=0.5,sfx=-6dB.",
)
def separate(
    file: Path,
    output: Path,
    channel: int | None,
    weights: Path | None,
    remix: str | None,
    snr: str | None,
    gains: str | None,
) -> None:
    """Split FILE into music.wav, speech.wav and sfx.wav, which add up to it."""
    if (gains and remix) or (snr and not remix):
        raise SettingError(
            "The remix options do not fit", "Give --remix with --snr, or --gains alone."
        )
    snr_db, fixed = _snr(snr, remix), _gains(gains) if gains else None
    if any(stem_path(output, name).resolve() == file.resolve() for name in (*STEMS, REMIX)):
        raise SettingError(f"A stem would replace {file}", "Give -o another folder.")
    source = CheckedSource(open_recording(file), channel)
    blocks = check_source(source, channel)
    products = write_stems(load_separator(weights), source, blocks, output)
    paths = [stem_path(output, stem) for stem in STEMS]
    if remix:
        paths.append(write_remix(output, gains_for_snr(products, remix, snr_db)))
    elif fixed is not None:
        paths.append(write_remix(output, fixed))
    for path in paths:
        click.echo(click.format_filename(path))


def _by_stem(text: str, flag: str, known: list[str]) -> dict[str, tuple[float, bool]]:
    """Each stem's number, and whether it is marked as decibels."""
    values = {}
    for part in text.lower().replace(" ", "").split(","):
        match = re.fullmatch(rf"(\w+)=({_NUMBER})(db)?", part)
        if not match or abs(float(match[2])) > MAX_DB:
            fix = f"Write it as music=-6dB,sfx=12dB, with numbers up to {MAX_DB}."
            raise SettingError(f"{flag} has {part!r}", fix)
        values[match[1]] = (float(match[2]), bool(match[3]))
    check_known(values, known, f"a stem for {flag}")
    return values


def _snr(text: str | None, kept: str | None) -> float | dict[str, float]:
    others = [stem for stem in STEMS if stem != kept]
    if text is None:
        return SPEECH_SNR_DB
    if "=" not in text:
        return _by_stem(f"{others[0]}={text}", "--snr", others)[others[0]][0]
    return {stem: value for stem, (value, _) in _by_stem(text, "--snr", others).items()}


def _gains(text: str) -> np.ndarray:
    given = _by_stem(text, "--gains", list(STEMS))
    if any(value < 0 and not in_db for value, in_db in given.values()):
        raise SettingError("--gains has a negative factor", "For decibels, write it as music=-6dB.")
    factors = {
        stem: 10 ** (value / 20) if in_db else value for stem, (value, in_db) in given.items()
    }
    return np.array([factors.get(stem, 1.0) for stem in STEMS])
