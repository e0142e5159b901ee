"""Soundtracks with their stems: read from Divide and Remaster, or mixed by its recipe."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Protocol

import numpy as np

from earmark.audio.convert import read_all
from earmark.errors import DataError
from earmark.events import Event
from earmark.inference.card import DataCredit
from earmark.recordings.inputs import open_recording
from earmark.support.arrays import Floats
from earmark.support.folders import find_audio
from earmark.tables.text import read_table
from earmark_export.data.activity import active_spans
from earmark_export.data.catalogue import read_data
from earmark_export.data.entries import BACKGROUND, ClipEntry
from earmark_export.data.examples import credit_clips
from earmark_export.data.library import Library, load_clips
from earmark_export.data.mixer import Mixer
from earmark_export.data.split import hold_out
from earmark_host.separation.loudness import gain_to
from earmark_host.separation.spec import STEMS

LENGTH_S = 60
# Table II: each kind's stem, its mean count in a minute, and its loudness in LUFS.
_KINDS = {
    "music": ("music", 7, -24.0),
    "speech": ("speech", 8, -17.0),
    "sfx": ("sfx", 12, -21.0),
    BACKGROUND: ("sfx", 6, -29.0),
}


@dataclass(frozen=True)
class Soundtrack:
    stems: Floats  # (stems, samples)
    events: list[Event]  # when each stem has an excerpt playing, pauses included


class Soundtracks(Protocol):
    credits: tuple[DataCredit, ...]

    def draw(self, seed: Sequence[int]) -> Soundtrack: ...


class Recipe:
    """Mixes clips. All that is not music, speech or a background counts as a foreground effect."""

    def __init__(self, entries: Sequence[ClipEntry], rate_hz: int) -> None:
        kinds = [
            e
            if e.label in _KINDS
            else replace(e, label="sfx", source_label=e.source_label or e.label)
            for e in entries
        ]
        if missing := [stem for stem in STEMS if all(e.label != stem for e in kinds)]:
            raise DataError(
                f"There are no clips for the stem {missing[0]}",
                "Give clips labelled music and speech, and some of any other sound.",
            )
        clips = load_clips(kinds, rate_hz)
        self.credits = credit_clips(clips, rate_hz)
        self._library = Library(clips, rate_hz)

    def draw(self, seed: Sequence[int]) -> Soundtrack:
        rng, rate_hz = np.random.default_rng(seed), self._library.rate_hz
        mixer = Mixer(rng, self._library, 0)
        stems, events = np.zeros((len(STEMS), LENGTH_S * rate_hz), np.float32), []
        for kind, (stem, mean_count, lufs) in _KINDS.items():
            if kind not in self._library:
                continue
            count, lufs = 0, lufs + rng.uniform(-2, 2)
            while not count:
                count = rng.poisson(mean_count)
            # A slot each, so that two clips of one kind never overlap.
            slots_s = LENGTH_S * rng.dirichlet(np.full(count, 6.0))
            for slot_start_s, slot_s in zip(slots_s.cumsum() - slots_s, slots_s, strict=True):
                # Effects are short, so an ambience is at times made of them too.
                source = "sfx" if kind == BACKGROUND and rng.random() < 0.35 else kind
                fill = {"sfx": None, "speech": 0.4}.get(kind, 0.0)
                samples = mixer.draw(source, slot_s * rng.uniform(0.6, 1), fill)
                onset_s = slot_start_s + rng.random() * max(0, slot_s - len(samples) / rate_hz)
                track = stems[STEMS.index(stem), round(onset_s * rate_hz) :][: len(samples)]
                track += samples[: len(track)] * gain_to(
                    lufs + rng.uniform(-1, 1), samples, rate_hz
                )
                events.append(Event(stem, onset_s, onset_s + len(track) / rate_hz))
        return Soundtrack(stems, events)


class StemFolders:
    """A folder for each soundtrack, with music.wav, speech.wav, sfx.wav and perhaps annots.csv."""

    def __init__(self, folders: Sequence[Path], rate_hz: int, channel: int | None = None) -> None:
        self._folders, self._rate_hz, self._channel = folders, rate_hz, channel
        self.credits: tuple[DataCredit, ...] = ()

    def draw(self, seed: Sequence[int]) -> Soundtrack:
        return self.read(
            self._folders[int(np.random.default_rng(seed).integers(len(self._folders)))]
        )

    def read(self, folder: Path) -> Soundtrack:
        paths = {path.stem.lower(): path for path in find_audio(folder)}
        if missing := [stem for stem in STEMS if stem not in paths]:
            raise DataError(f"{folder} has no {missing[0]}.wav", "Add it, or remove the folder.")
        tracks = [
            read_all(open_recording(paths[stem]), self._rate_hz, self._channel) for stem in STEMS
        ]
        length = max(map(len, tracks))
        stems = np.stack([np.pad(track, (0, length - len(track))) for track in tracks])
        if (folder / "annots.csv").exists():
            return Soundtrack(stems, _read_annotations(folder / "annots.csv"))
        events = [
            Event(stem, *span)
            for stem, track in zip(STEMS, stems, strict=True)
            for span in active_spans(track, self._rate_hz)[0]
        ]
        return Soundtrack(stems, events)


def _read_annotations(path: Path) -> list[Event]:
    events = []
    for line, row in read_table(path, ("class", "mix_start_time", "mix_end_time")):
        stem = row["class"] if row["class"] in STEMS else "sfx"
        try:
            events.append(Event(stem, float(row["mix_start_time"]), float(row["mix_end_time"])))
        except ValueError:
            raise DataError(f"Line {line} of {path} has a bad time", "Give seconds.") from None
    return events


def open_soundtracks(
    data: Path, rate_hz: int, channel: int | None = None
) -> tuple[Soundtracks, Soundtracks]:
    """For training and for validation. Divide and Remaster's test split, `tt`, is never read."""
    if not (data / "tr").is_dir():
        training, validation = hold_out(read_data(data, channel=channel))
        return Recipe(training, rate_hz), Recipe(validation, rate_hz)
    splits = [sorted(p for p in (data / name).glob("[!.]*") if p.is_dir()) for name in ("tr", "cv")]
    if not all(splits):
        raise DataError(f"{data} lacks soundtracks in tr or cv", "Give each a folder of stems.")
    return StemFolders(splits[0], rate_hz, channel), StemFolders(splits[1], rate_hz, channel)
