"""Real smoke alarms as they are, through a door and under a television. It times nothing."""

from collections.abc import Callable, Sequence
from pathlib import Path

import click
import numpy as np
from msgspec.structs import replace
from scipy import signal

from bench.datasets import corpus_rows
from bench.hearing import Hearing
from bench.report import print_table
from bench.wild_clips import RATE_HZ, WildClip, read_wild
from earmark.audio.convert import read_all
from earmark.inference.store import Model, load_model
from earmark.recordings.file import FileSource
from earmark.support.arrays import Floats
from earmark_export.data.acoustics import gain, reverberate, rms
from earmark_export.data.entries import BACKGROUND, MUSIC, OTHER, SPEECH

_SMOKE, _SHOWN = "smoke_alarm", ("smoke_alarm", "alarm", "horn")
_LEAST_S = 6
_DOOR = signal.butter(1, 500, fs=RATE_HZ, output="sos")  # a panel loses 6 dB more each octave
_OVER_ROOM_DB, _OVER_TELEVISION_DB, _PEAK = 0, -10, 0.2
_GOING_ON_S, _FAINTER_DB = 30, -10


def _over(sound: Floats, noise: Floats, level_db: float) -> Floats:
    """By RMS."""
    noise = np.resize(noise, max(len(sound), _LEAST_S * RATE_HZ))
    mixed = noise / rms(noise)
    mixed[: len(sound)] += sound / rms(sound) * gain(level_db)
    return np.asarray(mixed * _PEAK / np.abs(mixed).max(), np.float32)


def _going_on(sound: Floats, seed: int) -> Floats:
    """Its loudest half second as a temporal three, in a room. Most recordings are one group."""
    half = RATE_HZ // 2
    start = signal.convolve(np.square(sound), np.ones(half), "valid").argmax()
    pulse = sound[start : start + half] * signal.windows.tukey(half, 0.04)
    group = np.outer([1, 0, 1, 0, 1, 0, 0, 0], pulse).astype(np.float32)
    rng = np.random.default_rng(seed)
    return reverberate(rng, np.resize(group, _GOING_ON_S * RATE_HZ), RATE_HZ)


def _spread(items: Sequence[Path], count: int) -> list[Floats]:
    chosen = np.linspace(0, len(items), count, False, dtype=int)
    return [read_all(FileSource(items[index]), RATE_HZ) for index in chosen]


def _televisions(corpus: Path, split: str, count: int) -> list[Floats]:
    """Speech, with music 6 dB below it."""
    speech, music = (
        _spread([corpus / row["path"] for row in corpus_rows(corpus, (kind,), split)], count)
        for kind in (SPEECH, MUSIC)
    )
    return [
        _over(words, np.resize(tune, len(words)), 6)
        for words, tune in zip(speech, music, strict=True)
    ]


@click.command()
@click.argument("corpus", type=click.Path(exists=True, path_type=Path))
@click.argument("folders", type=click.Path(exists=True, path_type=Path), nargs=-1, required=True)
@click.option("--model", "model_name", default="general", show_default=True)
@click.option("--split", type=click.Choice(["test", "dev"]), default="test", show_default=True)
def main(corpus: Path, folders: tuple[Path, ...], model_name: str, split: str) -> None:
    """Choose with `--split dev`. The test split is for reporting only."""
    sounds = [x for f in folders for k in (_SMOKE, "alarm", OTHER) for x in read_wild(f, split, k)]

    def those(is_wanted: Callable[[WildClip], bool]) -> list[Floats]:
        return [clip.samples for clip in sounds if is_wanted(clip)]

    alarms = those(lambda clip: clip.holds(_SMOKE))
    rooms = [x for x in read_wild(folders[0], split, BACKGROUND) if x.lacks("alarm")]
    televisions = _televisions(corpus, "test" if split == "test" else "train", len(alarms))
    going_on = [_going_on(x, seed) for seed, x in enumerate(alarms)]

    def through_doors(own: Sequence[Floats], fainter_db: float = 0) -> list[Floats]:
        places = (rooms[n * len(rooms) // len(own)].samples for n in range(len(own)))
        return [
            _over(signal.sosfilt(_DOOR, x), place, _OVER_ROOM_DB + fainter_db)
            for x, place in zip(own, places, strict=True)
        ]

    def under_televisions(own: Sequence[Floats], fainter_db: float = 0) -> list[Floats]:
        pairs = zip(own, televisions, strict=True)
        return [_over(x, heard, _OVER_TELEVISION_DB + fainter_db) for x, heard in pairs]

    cases = {
        "smoke alarms": alarms,
        "through a door": through_doors(alarms),
        "under a television": under_televisions(alarms),
        "that go on": going_on,
        "those through a door": through_doors(going_on),
        "those through a door, fainter": through_doors(going_on, _FAINTER_DB),
        "those under a television": under_televisions(going_on),
        "those under a television, fainter": under_televisions(going_on, _FAINTER_DB),
        "other alarms": those(lambda clip: clip.holds("alarm") and clip.lacks(_SMOKE)),
        "other sounds": those(lambda clip: clip.lacks("alarm") and clip.lacks(_SMOKE)),
    }
    model, rows = load_model(model_name), []
    rules = tuple(replace(rule, temporal_three=False) for rule in model.card.classes)
    networks_alone = model.with_card(replace(model.card, classes=rules))

    def counts(heard_by: Model, own: Sequence[Floats], labels: Sequence[str]) -> list[str]:
        found = [{event.label for event in events} for events in Hearing(heard_by, own).events()]
        return [str(sum(label in each for each in found)) for label in labels]

    for name, own in cases.items():
        alone = counts(networks_alone, own, [_SMOKE])
        rows.append((name, str(len(own)), *counts(model, own, _SHOWN), *alone))
    shown = (f"with `{label}`" for label in _SHOWN)
    print_table(["recordings of", "in all", *shown, f"`{_SMOKE}` without the cadence"], rows)


if __name__ == "__main__":
    main()
