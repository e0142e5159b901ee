"""Word error rate on the mixture, the speech stem and the remix, as the MRX paper's Table VII."""

import re
from collections.abc import Sequence
from pathlib import Path

import click
import numpy as np

from bench.datasets import corpus_rows
from bench.report import print_figures
from bench.separation import RATE_HZ, recipe_of_test_clips
from earmark.audio.convert import read_all
from earmark.audio.file import FileSource
from earmark_host.commands.engines import load_separator
from earmark_host.separation.loudness import gain_to
from earmark_host.transcription.transcriber import SPEECH_SNR_DB, remixed
from earmark_host.transcription.words import Sphinx

_SPEECH_LUFS = -17


def word_errors(said: Sequence[str], heard: Sequence[str]) -> int:
    """Their edit distance."""
    costs = list(range(len(heard) + 1))
    for row, word in enumerate(said, start=1):
        above, costs = costs, [row]
        for column, guess in enumerate(heard):
            costs.append(min(costs[-1] + 1, above[column + 1] + 1, above[column] + (word != guess)))
    return costs[-1]


@click.command()
@click.argument("corpus", type=Path)
@click.option("--every", type=click.IntRange(1), default=1, help="Take only each so-manyth clip.")
def main(corpus: Path, every: int) -> None:
    rows = [row for row in corpus_rows(corpus, ("speech",), "test") if row["transcript"]][::every]
    recipe, separator, recogniser = recipe_of_test_clips(corpus), load_separator(None), Sphinx()
    errors, words = dict[str, int](), 0
    for number, row in enumerate(rows):
        speech = read_all(FileSource(corpus / row["path"]), RATE_HZ)
        speech *= gain_to(_SPEECH_LUFS, speech, RATE_HZ)
        music, _, effects = recipe.draw((1, number)).stems[:, : len(speech)]
        mixture = speech + music + effects
        stems = separator.whole(mixture, RATE_HZ)
        said = re.findall(r"[a-z']+", row["transcript"].lower())
        words += len(said)
        versions = {
            "clean speech": speech,
            "mixture": mixture,
            "speech stem": stems[1],
            f"remix at {SPEECH_SNR_DB} dB": remixed(stems, "speech", SPEECH_SNR_DB),
        }
        for name, samples in versions.items():
            heard = [word.word for word in recogniser.words(np.asarray(samples))]
            errors[name] = errors.get(name, 0) + word_errors(said, heard)
    rates = [
        (f"word error rate, %: {name}", 100 * n / words, 1, None) for name, n in errors.items()
    ]
    print_figures([("clips", len(rows), 0, None), ("words", words, 0, None), *rates])


if __name__ == "__main__":
    main()
