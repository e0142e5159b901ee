"""Builds the separator's training folder: python -m recipes.stems.gather CLIPS DOWNLOADS OUT.

It takes the clips of `general`, and adds what a soundtrack has more of: bands, songs and effects.
"""

from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from itertools import count
from pathlib import Path

import click
import numpy as np
import soundfile

from bench.sources import read_sources
from earmark.audio.convert import read_all
from earmark.recordings.file import FileSource
from earmark.tables.gather import MANIFEST
from earmark_export.data.acoustics import gain, reverberate, rms
from earmark_export.data.entries import MUSIC, SPEECH, ClipEntry
from earmark_export.data.manifest import read_manifest
from earmark_export.data.split import hold_out
from recipes.general.clip_files import GENERATED, from_source, named_rng, save_clip, write_manifest
from recipes.general.tones import RATE_HZ

# `general` needs many lone instruments and voices, and near misses. A soundtrack has few.
_WEIGHTS = {"librispeech": 18, "tunes": 3, "solo": 1, "choir": 1, "recast": 1, "singing": 1}
_GENERATED_SHARE = 0.3
_SINGERS = ("singing", "recast", "solo", "choir")
_SONGS, _SONG_S, _SONGS_WEIGHT = 900, 9, 16
_VOICE_OVER_BAND_DB = (-6.0, 4.0)


def reweighted(entry: ClipEntry) -> ClipEntry:
    if entry.label in (MUSIC, SPEECH):
        return replace(entry, weight=_WEIGHTS.get(entry.source_label, entry.weight))
    if entry.credit == GENERATED and entry.weight:
        return replace(entry, weight=_GENERATED_SHARE * entry.weight)
    return entry


def song(number: int, singer: ClipEntry, band: ClipEntry, out: Path) -> ClipEntry:
    """Hardly any music that may be trained on has a singer, whose voice would pass for speech."""
    rng, length = named_rng(name := f"song-{number}"), _SONG_S * RATE_HZ
    voice, backing = (read_all(FileSource(each.path), RATE_HZ) for each in (singer, band))
    voice, backing = (
        np.resize(x[rng.integers(max(1, len(x) - length)) :], length) for x in (voice, backing)
    )
    if rng.random() < 0.75:
        voice = reverberate(rng, voice, RATE_HZ)
    samples = voice / rms(voice) * gain(rng.uniform(*_VOICE_OVER_BAND_DB)) + backing / rms(backing)
    credit = f"{GENERATED} from the singers and the music of the other sources"
    entry = ClipEntry(
        out / MUSIC / "songs", MUSIC, band.group, "songs", _SONGS_WEIGHT, False,
        "Those of the other sources", credit,
    )  # fmt: skip
    return save_clip(entry, name, samples, codec=number % 3 == 0)


def casts(entries: list[ClipEntry], songs: int) -> list[tuple[ClipEntry, ClipEntry]]:
    """Singers and bands, none of them held out for validation."""
    sources = defaultdict(list)
    for entry in hold_out(entries)[0]:
        if entry.label == MUSIC:
            sources[entry.source_label].append(entry)
    rng = named_rng("casts")

    def draw(names: list[str]) -> ClipEntry:
        weights = np.array([sources[name][0].weight or 1.0 for name in names])
        own = sources[rng.choice(names, p=weights / weights.sum())]
        return own[int(rng.integers(len(own)))]

    singers = [name for name in sources if name in _SINGERS]
    bands = [name for name in sources if name not in _SINGERS]
    return [(draw(singers), draw(bands)) for _ in range(songs)]


def decoded(number: int, entry: ClipEntry, out: Path) -> ClipEntry:
    """A copy as WAV. Every stage reads all the clips twice, and decoding them takes minutes."""
    samples = read_all(FileSource(entry.path), RATE_HZ)
    (folder := out / "decoded").mkdir(exist_ok=True)
    soundfile.write(path := folder / f"{number}.wav", samples / np.abs(samples).max(), RATE_HZ)
    return replace(entry, path=path)


@click.command()
@click.argument("clips", type=click.Path(exists=True, resolve_path=True, path_type=Path))
@click.argument("downloads", type=click.Path(resolve_path=True, path_type=Path))
@click.argument("out", type=click.Path(resolve_path=True, path_type=Path))
def main(clips: Path, downloads: Path, out: Path) -> None:
    """Write those of CLIPS and the further ones into OUT, with their clips.csv."""
    entries = list(map(reweighted, read_manifest(clips).training))
    sources = read_sources(Path(__file__).with_name("sources.csv"))
    files = [source.files(downloads) for source in sources]
    with ProcessPoolExecutor() as pool:
        for own in pool.map(partial(from_source, out=out), sources, files):
            entries += own
        singers, bands = zip(*casts(entries, _SONGS), strict=True)
        entries += pool.map(partial(song, out=out), range(_SONGS), singers, bands, chunksize=20)
        copies = pool.map(partial(decoded, out=out), count(), entries, chunksize=50)
        write_manifest(list(copies), out / MANIFEST)


if __name__ == "__main__":
    main()
