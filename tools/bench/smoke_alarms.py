"""Real smoke alarms as they are, through a door and under a television. It times nothing."""

from collections.abc import Callable, Sequence
from pathlib import Path

import click
import numpy as np
from scipy import signal

from bench.datasets import corpus_rows
from bench.hearing import Hearing
from bench.report import print_table
from bench.wild_clips import RATE_HZ, WildClip, read_wild
from earmark.audio.convert import read_all
from earmark.inference.store import load_model
from earmark.recordings.file import FileSource
from earmark.support.arrays import Floats
from earmark_export.data.acoustics import gain, rms
from earmark_export.data.entries import BACKGROUND, MUSIC, OTHER, SPEECH

_SMOKE, _SHOWN = "smoke_alarm", ("smoke_alarm", "alarm", "horn")
_LEAST_S = 6
_DOOR = signal.butter(1, 500, fs=RATE_HZ, output="sos")  # a panel loses 6 dB more each octave
_OVER_ROOM_DB, _OVER_TELEVISION_DB, _PEAK = 0, -10, 0.2


def _over(sound: Floats, noise: Floats, level_db: float) -> Floats:
    """By RMS."""
    noise = np.resize(noise, max(len(sound), _LEAST_S * RATE_HZ))
    mixed = noise / rms(noise)
    mixed[: len(sound)] += sound / rms(sound) * gain(level_db)
    return np.asarray(mixed * _PEAK / np.abs(mixed).max(), np.float32)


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
    cases = {
        "smoke alarms": alarms,
        "through a door": [
            _over(
                signal.sosfilt(_DOOR, x),
                rooms[n * len(rooms) // len(alarms)].samples,
                _OVER_ROOM_DB,
            )
            for n, x in enumerate(alarms)
        ],
        "under a television": [
            _over(x, heard, _OVER_TELEVISION_DB)
            for x, heard in zip(alarms, televisions, strict=True)
        ],
        "other alarms": those(lambda clip: clip.holds("alarm") and clip.lacks(_SMOKE)),
        "other sounds": those(lambda clip: clip.lacks("alarm") and clip.lacks(_SMOKE)),
    }
    model, rows = load_model(model_name), []
    for name, own in cases.items():
        labels = [{event.label for event in events} for events in Hearing(model, own).events()]
        rows.append((name, str(len(own)), *(str(sum(x in y for y in labels)) for x in _SHOWN)))
    print_table(["recordings of", "in all", *(f"with `{label}`" for label in _SHOWN)], rows)


if __name__ == "__main__":
    main()
