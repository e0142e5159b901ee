"""Word error rate on the mixture, the speech stem and the remix, as the MRX paper's Table VII."""

import re
import tempfile
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import click
import numpy as np
import soundfile

from bench.datasets import corpus_rows
from bench.report import Target, print_figures
from bench.separation import RATE_HZ, recipe_of_clips
from earmark.audio.convert import read_all
from earmark.audio.signal_check import CheckedSource
from earmark.messages.result import Timeline
from earmark.recordings.file import FileSource
from earmark.support.arrays import Floats
from earmark_host.commands.engines import RECOGNISERS, load_engines
from earmark_host.separation.loudness import gain_to
from earmark_host.separation.stem_files import check_source, write_stems
from earmark_host.training.soundtracks import Recipe
from earmark_host.transcription.transcriber import Transcriber, remixed

if TYPE_CHECKING:
    from earmark_host.separation.separator import Separator

_SPEECH_LUFS = -17
_COMMAND = "`earmark transcribe`"


def word_errors(said: Sequence[str], heard: Sequence[str]) -> int:
    """Their edit distance."""
    costs = list(range(len(heard) + 1))
    for row, word in enumerate(said, start=1):
        above, costs = costs, [row]
        for column, guess in enumerate(heard):
            costs.append(min(costs[-1] + 1, above[column + 1] + 1, above[column] + (word != guess)))
    return costs[-1]


def plain_words(text: str) -> list[str]:
    """Numbers and abbreviations stay as they are written, and so count as errors."""
    return [word.strip("'") for word in re.findall(r"\w[\w']*", text.lower())]


def _mixture(speech: Floats, recipe: Recipe, number: int, is_level: bool) -> Floats:
    music, _, effects = recipe.draw((1, number)).stems[:, : len(speech)]
    if is_level:
        music, effects = (x * gain_to(_SPEECH_LUFS, x, RATE_HZ) for x in (music, effects))
    return np.asarray(speech + music + effects, np.float32)


def timeline_of(mixture: Floats, separator: "Separator", transcriber: Transcriber) -> Timeline:
    """As the command does it, with the activity detector."""
    with tempfile.TemporaryDirectory() as name:
        soundfile.write(path := Path(name) / "mixture.wav", mixture, RATE_HZ, "FLOAT")
        source = CheckedSource(FileSource(path))
        write_stems(separator, source, check_source(source, None), Path(name))
        return transcriber.timeline(Path(name))


@click.command()
@click.argument("corpus", type=Path)
@click.option("--every", type=click.IntRange(1), default=1, help="Take only each so-manyth clip.")
@click.option("--split", type=click.Choice(["test", "train"]), default="test", show_default=True)
@click.option("--level", is_flag=True, help="Make music and effects each as loud as the speech.")
@click.option("--recogniser", type=click.Choice(RECOGNISERS), default="moonshine")
@click.option("--weights", type=Path)
@click.option("--remix", "snrs_db", type=float, multiple=True, help="Also a whole remix, in dB.")
def main(
    corpus: Path,
    every: int,
    split: str,
    level: bool,
    recogniser: str,
    weights: Path | None,
    snrs_db: tuple[float, ...],
) -> None:
    """Choose with `--split train`. The test split is for reporting only."""
    rows = [row for row in corpus_rows(corpus, ("speech",), split) if row["transcript"]][::every]
    recipe = recipe_of_clips(corpus, split)
    separator, transcriber = load_engines(weights, None, None, None, recogniser)
    errors, words = Counter[str](), 0
    for number, row in enumerate(rows):
        speech = read_all(FileSource(corpus / row["path"]), RATE_HZ)
        speech *= gain_to(_SPEECH_LUFS, speech, RATE_HZ)
        mixture = _mixture(speech, recipe, number, level)
        stems = separator.whole(mixture, RATE_HZ)
        versions = {"clean speech": speech, "mixture": mixture, "speech stem": stems[1]}
        versions |= {f"remix at {db} dB": remixed(stems, "speech", db) for db in snrs_db}
        texts = {
            name: " ".join(each.word for each in transcriber.recogniser.words(samples))
            for name, samples in versions.items()
        }
        segments = timeline_of(mixture, separator, transcriber).segments
        texts[_COMMAND] = " ".join(each.text or "" for each in segments)
        words += len(said := plain_words(row["transcript"]))
        errors.update({name: word_errors(said, plain_words(x)) for name, x in texts.items()})
    rates = {name: 100 * count / words for name, count in errors.items()}
    targets = {_COMMAND: Target(high=round(min(rates["mixture"], 100 if level else 25), 2))}
    print_figures(
        [
            ("clips", len(rows), 0, None),
            ("words", words, 0, None),
            *((f"word error rate, %: {x}", rate, 1, targets.get(x)) for x, rate in rates.items()),
        ]
    )


if __name__ == "__main__":
    main()
