"""Builds the training folder of `general`, from the corpus, `sources.csv` and generators."""

import dataclasses
import re
import zlib
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import click
import numpy as np
from tqdm import tqdm

from bench.sources import Source, read_sources
from earmark.audio.convert import read_all
from earmark.features.log_mel import FrontEnd, log_mel
from earmark.recordings.file import FileSource
from earmark.tables.gather import MANIFEST
from earmark.tables.text import read_table
from earmark_export.data.acoustics import Rng
from earmark_export.data.activity import active_spans
from earmark_export.data.entries import BACKGROUND, OTHER, ClipEntry
from earmark_export.data.manifest import read_manifest
from earmark_export.data.split import hold_out
from earmark_export.networks.audioset import CLASS_TAGS
from recipes.general import household, near_misses, signals, singing, sirens, tunes, wildlife
from recipes.general.clip_files import GENERATED, from_source, named_rng, save_clip, write_manifest
from recipes.general.spec import SPEC, UNLABELLED
from recipes.general.tones import RATE_HZ, Wave

# `field` and `birds` stay unseen, so that they are a fair test.
_CORPUS_FOLDERS = ("sounds", "speech", "music", "backgrounds")
# A source's share of its class. The rest weigh the square root of their number of recordings.
_CORPUS_WEIGHTS = {
    ("speech", "librispeech"): 9, ("speech", "speechocean762"): 4,
    ("music", "singing"): 2, ("music", "song"): 2, ("music", "helland"): 1.5,
    ("music", "superpowers"): 1.5, ("music", "tsc"): 1.5,
    ("baby_cry", "crying_baby"): 5, ("baby_cry", "donateacry"): 5,
    ("bird", "chirping_birds"): 5, ("bird", "yellowstone"): 4,
    ("bird", "crow"): 3, ("bird", "hen"): 3, ("bird", "rooster"): 3,
    ("other", "laughing"): 8, ("other", "crackling_fire"): 7,
    ("other", "drilling"): 5, ("other", "air_conditioner"): 4,
    ("none", "blanket"): 6, ("none", "yellowstone"): 7,
}  # fmt: skip
# The corpus calls these `other` or `alarm`. Fireworks and drips count neither way.
_CORPUS_LABELS = {
    "fire_alarm": "smoke_alarm", "door_wood_knock": "knock", "gun_shot": "gunshot", "cat": "cat",
    "coughing": "cough", "pouring_water": "water", "toilet_flush": "water",
    "fireworks": UNLABELLED, "water_drops": UNLABELLED,
}  # fmt: skip
# Each generator with its label, its number of clips and its weight.
_GENERATORS = (
    ("siren", sirens.siren, 1_400, 11), ("horn", signals.horn, 500, 3.5),
    ("alarm", signals.alarm, 400, 3.5), ("glass_break", signals.glass_break, 200, 1.2),
    ("chainsaw", signals.chainsaw, 120, 0.6), ("bird", wildlife.bird, 900, 9),
    ("bird", wildlife.owl_or_dove, 200, 2.5), ("insect", wildlife.insect, 300, 3),
    ("frog", wildlife.frog, 200, 1.5),
    (OTHER, near_misses.dishes, 300, 10), (OTHER, near_misses.fire, 250, 7),
    (OTHER, near_misses.cutlery, 400, 10), (OTHER, near_misses.traffic, 200, 8),
    (OTHER, near_misses.appliance, 150, 6), (OTHER, near_misses.power_tool, 250, 8),
    (OTHER, near_misses.hammering, 200, 7), (OTHER, near_misses.gale, 150, 5),
    (OTHER, near_misses.livestock, 130, 5), (OTHER, near_misses.squeal, 150, 4),
    (OTHER, near_misses.draught, 400, 14), (OTHER, household.appliance_beeps, 250, 12),
    (OTHER, household.wind_chimes, 100, 5),
    ("smoke_alarm", household.smoke_alarm, 600, 14), ("doorbell", household.doorbell, 500, 10),
    ("knock", household.knock, 200, 3), ("gunshot", household.gunshot, 300, 5),
    ("scream", household.scream, 200, 3), ("cat", near_misses.cat, 130, 2),
)  # fmt: skip

Job = Callable[[], list[ClipEntry]]


def _corpus_entries(corpus: Path) -> list[ClipEntry]:
    return [
        ClipEntry(
            corpus / row["path"],
            _CORPUS_LABELS.get(row["source_label"], row["label"]),
            row["group"],
            row["source_label"],
            _CORPUS_WEIGHTS.get((row["label"], row["source_label"])),
            licence=row["licence"],
            credit=row["credit"],
        )
        for _, row in read_table(corpus / MANIFEST, ("path", "split", "may_ship"))
        if row["split"] == "train"
        and row["may_ship"] == "yes"
        and row["path"].split("/")[0] in _CORPUS_FOLDERS
    ]


def _generate(
    label: str, make: Callable[[Rng], Wave], count: int, weight: float, out: Path
) -> list[ClipEntry]:
    source = f"generated {make.__name__}"
    # Generated targets are too easy to set a threshold by.
    entry = ClipEntry(
        out / label / "generated", label, "", source, weight, False, "Apache-2.0", GENERATED
    )
    return [
        save_clip(
            dataclasses.replace(entry, group=name),
            name,
            make(named_rng(name)),
            codec=number % 3 == 0,
        )
        for number in range(count)
        for name in [f"{make.__name__}-{number}"]
    ]


def _play(batch: int, soundfont: Path, out: Path) -> list[ClipEntry]:
    credit = f"{GENERATED} with the FluidR3 soundfont (F. Wen)"
    entry = ClipEntry(out / "music" / "tunes", "music", "", "tunes", 8, True, "MIT", credit)
    return [
        save_clip(dataclasses.replace(entry, group=name), name, wave)
        for number, wave in enumerate(tunes.play_tunes(named_rng(f"tunes-{batch}"), 150, soundfont))
        for name in [f"tune-{batch}-{number}"]
    ]


def _analyse(entry: ClipEntry, length_s: int) -> singing.Voice:
    samples = read_all(FileSource(entry.path), RATE_HZ)
    onset_s = active_spans(samples, RATE_HZ)[0][0][0]
    return singing.Voice.analyse(samples[round(onset_s * RATE_HZ) :][: length_s * RATE_HZ])


def _vocoded(source: ClipEntry, kind: str, weight: float, out: Path) -> ClipEntry:
    credit = f"{GENERATED} from {source.credit}"
    return ClipEntry(
        out / "music" / kind, "music", source.group, kind, weight, True, source.licence, credit
    )


def _sing(speakers: list[ClipEntry], out: Path) -> list[ClipEntry]:
    voices = [(speaker, _analyse(speaker, 6)) for speaker in speakers]
    voices = [(speaker, voice) for speaker, voice in voices if len(voice.vowels()) >= 4]
    entries = []
    for number, (speaker, voice) in enumerate(voices):
        name = speaker.path.stem
        rng = named_rng(name)
        entries.append(
            save_clip(
                _vocoded(speaker, "solo", 5, out), name, singing.solo(rng, voice), number % 3 == 0
            )
        )
        if number % 2:
            members = [voices[index][1] for index in rng.permutation(len(voices))]
            entries.append(
                save_clip(_vocoded(speaker, "choir", 5, out), name, singing.choir(rng, members))
            )
    return entries


def _recast(singers: list[ClipEntry], out: Path) -> list[ClipEntry]:
    return [
        save_clip(_vocoded(singer, "recast", 3, out), name, singing.recast(named_rng(name), voice))
        for singer in singers
        for voice in [_analyse(singer, 10)]
        for name in (f"{singer.path.stem}-a", f"{singer.path.stem}-b")
    ]


def picked_files(sources: list[Source], downloads: Path) -> dict[Source, list[tuple[Path, str]]]:
    """A file that one row gives a class is left out of the broader rows, which give it none."""
    files = {source: source.files(downloads) for source in sources}
    of_a_class = {path for x in sources if x.label in SPEC.classes for path, _ in files[x]}
    return {
        source: [x for x in own if source.label in SPEC.classes or x[0] not in of_a_class]
        for source, own in files.items()
    }


def _once(job: Job, out: Path) -> list[ClipEntry]:
    """An interrupted or a changed run does only the jobs that are new."""
    described = re.sub(" at 0x[0-9a-f]+", "", repr(job))  # without its functions' addresses
    folder = out / ".jobs" / f"{zlib.crc32(described.encode()):08x}"
    if not (folder / MANIFEST).exists():
        folder.mkdir(parents=True, exist_ok=True)
        write_manifest(job(), folder / MANIFEST)
    return read_manifest(folder).training


def _jobs(corpus: list[ClipEntry], soundfont: Path, downloads: Path, out: Path) -> Iterator[Job]:
    # A choir's members all come from one side of the validation split.
    for side in hold_out([entry for entry in corpus if entry.label == "speech"]):
        speakers = list({entry.group: entry for entry in side}.values())
        for start in range(0, len(speakers), 40):
            yield partial(_sing, speakers[start : start + 40], out)
    yield partial(_recast, [entry for entry in corpus if entry.group == "pjs"], out)
    yield from (partial(_play, batch, soundfont, out) for batch in range(5))
    yield from (
        partial(_generate, label, make, n, weight, out) for label, make, n, weight in _GENERATORS
    )
    sources = read_sources(Path(__file__).with_name("sources.csv"))
    for source, files in picked_files(sources, downloads).items():
        yield partial(from_source, source, files, out)


def _screen(entries: list[ClipEntry], yamnet_path: Path, out: Path) -> list[ClipEntry]:
    """Negatives were sorted by file name alone. Where YAMNet hears a class, they lose the label."""
    from earmark_export.networks.yamnet import Yamnet

    yamnet = Yamnet(yamnet_path)
    tags = [
        CLASS_TAGS[label][0] for label in ("speech", "bird", "insect", "frog", "dog", "glass_break")
    ]

    def is_clean(samples: Wave) -> bool:
        padded = np.pad(samples, (0, max(0, RATE_HZ - len(samples))))
        return bool(yamnet.tag(log_mel(padded, FrontEnd()))[:, tags].max() < 0.4)

    kept = []
    for entry in entries:
        if entry.label == BACKGROUND:
            samples = read_all(FileSource(entry.path), RATE_HZ)
            parts = np.array_split(samples, max(1, len(samples) // (10 * RATE_HZ)))
            target = dataclasses.replace(entry, path=out / BACKGROUND / "screened")
            for number, part in enumerate(parts):
                saved = save_clip(target, f"{entry.source_label}-{entry.path.stem}-{number}", part)
                kept.append(saved if is_clean(part) else _unlabelled(saved))
        elif (
            entry.label != OTHER
            or entry.credit.startswith(("ESC-50", GENERATED))
            or is_clean(read_all(FileSource(entry.path), RATE_HZ))
        ):
            kept.append(entry)
        else:
            kept.append(_unlabelled(entry))
    return kept


def _unlabelled(entry: ClipEntry) -> ClipEntry:
    return dataclasses.replace(entry, label=UNLABELLED, source_label="screened out", weight=6)


@click.command()
@click.argument("corpus", type=click.Path(exists=True, resolve_path=True, path_type=Path))
@click.argument("yamnet", type=click.Path(exists=True, path_type=Path))
@click.argument("downloads", type=click.Path(resolve_path=True, path_type=Path))
@click.argument("out", type=click.Path(resolve_path=True, path_type=Path))
@click.option("--soundfont", type=Path, default="/usr/share/sounds/sf2/FluidR3_GM.sf2")
def main(corpus: Path, yamnet: Path, downloads: Path, out: Path, soundfont: Path) -> None:
    """Write the clips and their clips.csv into OUT. The sources are kept in DOWNLOADS."""
    entries = _corpus_entries(corpus)
    with ProcessPoolExecutor() as pool:
        futures = [
            pool.submit(_once, job, out) for job in _jobs(entries, soundfont, downloads, out)
        ]
        for future in tqdm(futures, desc="Gathering"):
            entries += future.result()
    entries = _screen(entries, yamnet, out)
    order = (*SPEC.classes, OTHER, BACKGROUND, UNLABELLED)
    entries.sort(key=lambda entry: order.index(entry.label))
    # A manifest of their own, since `earmark train` would take them for a class.
    write_manifest([e for e in entries if e.label == UNLABELLED], out / UNLABELLED / MANIFEST)
    write_manifest([e for e in entries if e.label != UNLABELLED], out / MANIFEST)


if __name__ == "__main__":
    main()
