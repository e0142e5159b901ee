"""Downloads the real recordings that `ambience.csv` and `sounds.csv` list, as 16 kHz clips.

No weights are trained on them. Few have a licence for that, and they judge the rules.
"""

import csv
import zlib
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import click
import numpy as np
import soundfile
from tqdm import tqdm

from bench.sources import Source, read_sources
from bench.wild_clips import RATE_HZ
from earmark.audio.convert import read_all
from earmark.audio.source import held_warnings
from earmark.errors import EarmarkError
from earmark.recordings.inputs import open_recording
from earmark.support.files import replacing
from earmark.tables.gather import MANIFEST
from earmark_export.data.entries import BACKGROUND

_LISTS = ("ambience.csv", "sounds.csv")
_COLUMNS = ("path", "label", "maybe", "source_label", "split", "group", "credit")
_LONGEST_SOUND_S, _SHORTEST_S = 10, 0.1
# The lists say only which alerts a source may hold.
_IN_AMBIENCE, _IN_SOUNDS = "speech music bird frog insect cat cough water", "speech bird insect"


@held_warnings()
def _convert(path: Path, out: Path, most_samples: int | None) -> None:
    samples = read_all(open_recording(path), RATE_HZ)[:most_samples]
    with replacing(out) as partial_path:
        scale = 1 / max(1, np.abs(samples).max(initial=0))
        soundfile.write(partial_path, samples * scale, RATE_HZ, format="WAV")


def _rows(source: Source, files: list[tuple[Path, str]], out: Path) -> list[tuple[str, ...]]:
    """The files come in an order that looks random, until the source has given its minutes."""
    is_ambience = source.label == BACKGROUND
    maybe = f"{source.maybe} {_IN_AMBIENCE if is_ambience else _IN_SOUNDS}".strip()
    rows, left_s = list[tuple[str, ...]](), 60 * source.max_minutes
    for number, path in sorted((zlib.crc32(name.encode()), path) for path, name in files):
        clip = out / source.name.replace("/", "+") / f"{number:08x}.wav"
        if left_s <= 0:
            break
        try:
            if not clip.exists():
                _convert(path, clip, None if is_ambience else _LONGEST_SOUND_S * RATE_HZ)
        except EarmarkError as error:
            click.echo(f"Skipped {path}: {error.cause}", err=True)
            continue
        if (length_s := soundfile.info(clip).duration) >= _SHORTEST_S:
            left_s -= length_s
            described = (source.label, maybe, source.kind, source.split, source.name)
            rows.append(
                (str(clip.relative_to(out)), *described, f"{source.credit}; {source.licence}")
            )
    return rows


@click.command()
@click.argument("downloads", type=click.Path(resolve_path=True, path_type=Path))
@click.argument("out", type=click.Path(resolve_path=True, path_type=Path))
def main(downloads: Path, out: Path) -> None:
    """Write the clips and their clips.csv into OUT. The sources are kept in DOWNLOADS."""
    sources = [x for name in _LISTS for x in read_sources(Path(__file__).with_name(name))]
    files = [
        [(path, str(path.relative_to(downloads))) for path, _ in source.files(downloads)]
        for source in sources
    ]
    with ProcessPoolExecutor() as pool:
        gathered = pool.map(partial(_rows, out=out), sources, files)
        rows = [row for own in tqdm(gathered, "Gathering", len(sources)) for row in own]
    with (out / MANIFEST).open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([_COLUMNS, *rows])


if __name__ == "__main__":
    main()
