"""Loads the separator and the transcriber from the options that their commands share."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from earmark.cli.options import Between, together
from earmark_host.device import start_tensorflow
from earmark_host.separation.weights import load_weights
from earmark_host.transcription.tags import GeneralTagger, YamnetTagger
from earmark_host.transcription.transcriber import SPEECH_SNR_DB, Transcriber
from earmark_host.transcription.words import Sphinx, Whisper

if TYPE_CHECKING:
    from earmark_host.separation.separator import Separator

MAX_DB = 120

weights_option = click.option(
    "--weights", type=Path, help="MERL's .pth, or your own .npz.  [default: the compact MRX]"
)
engine_options = together(
    weights_option,
    click.option(
        "--whisper", metavar="MODEL", help="Take the words from this faster-whisper model."
    ),
    click.option("--yamnet", type=Path, help="Take tags and genres from this yamnet.tflite."),
    click.option(
        "--snr",
        type=Between(-MAX_DB, MAX_DB),
        default=SPEECH_SNR_DB,
        show_default=True,
        help="How far below each stem the other two are mixed back in, in dB.",
    ),
)


def load_separator(path: Path | None) -> "Separator":
    weights = load_weights(path)  # refused before the slow import
    on_gpu = start_tensorflow()
    from earmark_host.separation.separator import Separator

    return Separator(weights, on_gpu)


def load_engines(
    weights: Path | None, whisper: str | None, yamnet: Path | None, snr: float
) -> tuple["Separator", Transcriber]:
    recogniser = Whisper(whisper) if whisper else Sphinx()
    tagger = YamnetTagger(yamnet) if yamnet else GeneralTagger()
    separator = load_separator(weights)
    from earmark_host.separation.activity.detector import ActivityDetector

    # MERL's weights come with no activity detector.
    detector = separator.detector or ActivityDetector.of(load_weights(), start_tensorflow())
    return separator, Transcriber(detector, recogniser, tagger, snr)
