"""Builds the separator's training folder: python -m recipes.stems.gather CLIPS OUT.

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

from earmark.audio.convert import read_all
from earmark.audio.file import FileSource
from earmark.formats.gather import MANIFEST
from earmark_export.data.acoustics import gain, reverberate, rms
from earmark_export.data.entries import BACKGROUND, MUSIC, OTHER, SPEECH, ClipEntry
from earmark_export.data.manifest import read_manifest
from earmark_export.data.split import hold_out
from recipes.general.clip_files import GENERATED, from_debian, named_rng, save_clip, write_manifest
from recipes.general.debian import Selection
from recipes.general.tones import RATE_HZ

_BY_SA, _GPL = "CC-BY-SA-3.0", "GPL-2.0-or-later"
_BY_FILE = "GPL, CC-BY-SA, CC-BY or public domain, by file"
_SELECTIONS = (
    *(
        Selection(package, licence, MUSIC, pattern, weight)
        for package, licence, pattern, weight in (
            ("0ad-data", _BY_SA, "audio/music/", 3), ("supertuxkart-data", _BY_FILE, "music/", 5),
            ("supertux-data", _BY_FILE, "music/", 2.5), ("naev-data", _BY_FILE, "music/", 1),
            ("nexuiz-music", _GPL, "cdtracks/", 1.5), ("starfighter-data", _GPL, "music/", 1.5),
            ("xmoto-data", _GPL, "Musics/", 1), ("widelands-data", _BY_FILE, "music/", 1.5),
            ("unknown-horizons", _BY_FILE, "music/", 1), ("berusky2-data", _GPL, "music/", 0.7),
            ("colobot-common-sounds", "GPL-3.0-or-later", "music/", 1),
            ("freedroidrpg-data", _GPL, "music/", 1), ("asc-music", _GPL, "music/", 0.3),
            ("extremetuxracer-data", _GPL, "music/", 0.5),
            ("frozen-bubble-data", "GPL-2.0", "zik", 0.4),
        )
    ),
    Selection("supertuxkart-data", _BY_FILE, OTHER,
              r"sfx/(?:airplane|anvil|ball|bowling|break|car_|clock|crash|engine|exotic|explosion"
              r"|fireworks|hammer|machine|metal|skid|splash|strike|thunder|wooden)", 4),
    Selection("supertux-data", _BY_FILE, OTHER,
              r"sounds/(?:brick|cracking|door|explosion|fire[.cw]|flame|icecrash|lava|lightning"
              r"|saw|sizzle|splash|thud|thunder|ticking|turnkey|wood)", 2),
    Selection("naev-data", _BY_FILE, OTHER, "snd/sounds/(?!jingle)", 2),
    Selection("supertuxkart-data", _BY_FILE, BACKGROUND, "sfx/(?:rain|river|waterfall)", 0.7),
    Selection("0ad-data", _BY_SA, BACKGROUND, "ambient/dayscape/", 2),
)  # fmt: skip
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
@click.argument("out", type=click.Path(resolve_path=True, path_type=Path))
def main(clips: Path, out: Path) -> None:
    """Write those of CLIPS and the further ones into OUT, with their clips.csv."""
    entries = list(map(reweighted, read_manifest(clips).training))
    for selection in _SELECTIONS:
        selection.files(packages := clips / ".debian")
    with ProcessPoolExecutor() as pool:
        for own in pool.map(partial(from_debian, packages=packages, out=out), _SELECTIONS):
            entries += own
        singers, bands = zip(*casts(entries, _SONGS), strict=True)
        entries += pool.map(partial(song, out=out), range(_SONGS), singers, bands, chunksize=20)
        copies = pool.map(partial(decoded, out=out), count(), entries, chunksize=50)
        write_manifest(list(copies), out / MANIFEST)


if __name__ == "__main__":
    main()
