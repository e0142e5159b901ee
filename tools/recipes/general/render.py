"""Mixes `general`'s scenes once, and stores them with what both teachers heard in each."""

import dataclasses
import logging
import re
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import chain
from pathlib import Path

import click
import numpy as np
import soundfile

from earmark.features.log_mel import FrontEnd, log_mel
from earmark.inference.card import DataCredit
from earmark.support.files import replacing
from earmark_export.data.entries import ClipEntry
from earmark_export.data.examples import credit_entries
from earmark_export.data.library import Library, load_clips
from earmark_export.data.manifest import read_manifest
from earmark_export.data.scenes import Scene
from earmark_export.data.split import hold_out
from earmark_export.data.targets import encode_events
from earmark_export.networks.mobilenet import EMBEDDING_WIDTH
from earmark_export.networks.spec import SCENE_STEPS
from earmark_export.networks.yamnet import Yamnet
from recipes.general.band_scenes import BandSynthesizer
from recipes.general.mn04 import Mn04
from recipes.general.scenes import MASKED_KINDS, WARPED, GeneralSynthesizer
from recipes.general.spec import HELD_OUT, SPEC, UNLABELLED, WIND
from recipes.general.teachers import suspected_classes
from recipes.general.tones import RATE_HZ
from recipes.general.wide_scenes import WideSynthesizer

_log = logging.getLogger(__name__)

Seed = tuple[int, ...]

SCENES_PER_FILE, THREADS = 1_000, 2
_SCENE_SAMPLES = SCENE_STEPS * SPEC.step_samples
_LOAD_CLIPS = 200
# The teachers hear each scene at a good level, and a masked sound louder than the network does.
_LIFT_DB, _TAUGHT_PEAK, _MAX_GAIN = 9.0, 0.3, 30.0
_AUDIOSET_TAGS = 521
_WINDY = re.compile(r"\bwind\b(?! chime)|gale|draught|kettle")  # in a source's name
# Each with its first seed, which lies beyond those of the others.
_SETS: dict[str, tuple[Callable[..., GeneralSynthesizer], int]] = {
    "general": (GeneralSynthesizer, 0),
    "wide": (WideSynthesizer, 2_000),
    "bands": (BandSynthesizer, 4_000),
}

SCENE = np.dtype(
    [
        ("features", "f2", (SPEC.scene_frames, SPEC.front_end.bands)),
        ("targets", "f2", (SCENE_STEPS, len(SPEC.classes), 3)),
        ("labelled", "?"),
        ("mn04_logits", "f2", _AUDIOSET_TAGS),
        ("yamnet_logits", "f2", _AUDIOSET_TAGS),
        ("mn04_embedding", "f2", (SCENE_STEPS, EMBEDDING_WIDTH)),
    ]
)


def split_clips(folder: Path) -> tuple[list[ClipEntry], list[ClipEntry]]:
    """Those to train on, the unlabelled among them, and those held out."""
    training, held = hold_out(read_manifest(folder).training)
    unheard = {entry.group for entry in held}
    unlabelled = read_manifest(folder / UNLABELLED).training
    return training + [entry for entry in unlabelled if entry.group not in unheard], held


def credits_of(folder: Path) -> tuple[DataCredit, ...]:
    """A checkpoint keeps some scenes of the held-out clips, so those are credited too."""
    return credit_entries((x, soundfile.info(x.path).duration) for x in chain(*split_clips(folder)))


def library_of(entries: list[ClipEntry]) -> Library:
    parts = (entries[first : first + _LOAD_CLIPS] for first in range(0, len(entries), _LOAD_CLIPS))
    with ThreadPoolExecutor(THREADS) as pool:
        clips = list(chain.from_iterable(pool.map(partial(load_clips, rate_hz=RATE_HZ), parts)))
    winds = [
        dataclasses.replace(clip, entry=dataclasses.replace(clip.entry, label=WIND))
        for clip in clips
        if not clip.entry.classes and _WINDY.search(clip.entry.source_label)
    ]
    return Library(clips + winds, RATE_HZ)


class Renderer:
    """The teachers hear each scene at a good level, and a masked sound louder than it is.

    They then say what a faint sound is, where they would otherwise say that there is none.
    """

    def __init__(
        self,
        library: Library,
        mn04: Path,
        yamnet: Path,
        synthesizer: Callable[..., GeneralSynthesizer],
    ) -> None:
        self._plain = synthesizer(library, SPEC.classes, lift_db=0)
        self._lifted = synthesizer(library, SPEC.classes, lift_db=_LIFT_DB)
        self._mn04, self._yamnet = Mn04(mn04), Yamnet(yamnet)

    def mix(self, seed: Seed) -> Scene:
        return self._plain.scene(seed, _SCENE_SAMPLES)

    def write(self, seeds: Iterable[Seed], out: Path) -> None:
        with ThreadPoolExecutor(THREADS) as pool:
            rows = list(pool.map(self._row, seeds))
        with replacing(out) as path, path.open("wb") as file:
            np.save(file, np.array(rows, SCENE))
        _log.info("Wrote %s", out.name)

    def _row(self, seed: Seed) -> tuple[object, ...]:
        scene = self.mix(seed)
        clear = self._lifted.scene(seed, _SCENE_SAMPLES) if scene.kind in MASKED_KINDS else scene
        peak = float(np.abs(clear.samples).max())
        samples = clear.samples * float(np.clip(_TAUGHT_PEAK / (peak + 1e-9), 1, _MAX_GAIN))
        logits, embedding = self._mn04.judge(log_mel(samples, SPEC.front_end))
        by_patch = self._yamnet.embed(log_mel(samples, FrontEnd())) @ self._yamnet.dense_kernel
        # One patch alone is often a fluke, but a short sound fills no more.
        highest = np.array([0.3, 0.7]) @ np.sort(by_patch, axis=0)[-2:] + self._yamnet.dense_bias
        events = [event for event in scene.events if event.label != WARPED] + [
            dataclasses.replace(event, label=label)
            for label in suspected_classes(logits, highest)
            for event in scene.events
            if event.label == WARPED
        ]
        targets = encode_events(events, SPEC.classes, SCENE_STEPS, SPEC.step_samples / RATE_HZ)
        features = log_mel(scene.samples, SPEC.front_end)
        return features, targets, scene.kind not in (UNLABELLED, WARPED), logits, highest, embedding


def missing_files(folder: Path, count: int) -> dict[int, Path]:
    paths = {number: folder / f"{number:03}.npy" for number in range(1, count + 1)}
    return {number: path for number, path in paths.items() if not path.exists()}


@click.command()
@click.argument("clips", type=click.Path(exists=True, path_type=Path))
@click.argument("mn04", type=click.Path(exists=True, path_type=Path))
@click.argument("yamnet", type=click.Path(exists=True, path_type=Path))
@click.argument("out", type=Path)
@click.option("--thousands", default=8, show_default=True, help="Of scenes, at 190 MB each.")
@click.option("--set", "name", type=click.Choice(_SETS), default="general", show_default=True)
def main(clips: Path, mn04: Path, yamnet: Path, out: Path, thousands: int, name: str) -> None:
    """Write the scenes into OUT. Files that are there already are kept."""
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(message)s")
    training, held = split_clips(clips)
    synthesizer, seed = _SETS[name]
    held_out = {} if name != "general" or (out / HELD_OUT).exists() else {0: out / HELD_OUT}
    for entries, files in ((held, held_out), (training, missing_files(out, thousands))):
        if files:
            renderer = Renderer(library_of(entries), mn04, yamnet, synthesizer)
            for number, path in files.items():
                renderer.write(((seed + number, index) for index in range(SCENES_PER_FILE)), path)


if __name__ == "__main__":
    main()
