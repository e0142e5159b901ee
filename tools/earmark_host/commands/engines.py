"""Loads the separator and the transcriber from the options that their commands share."""

import logging
from pathlib import Path
from typing import TYPE_CHECKING

import click

from earmark.errors import ModelError, SettingError
from earmark.options import Between, together
from earmark_host.device import start_tensorflow
from earmark_host.separation.weights import load_weights
from earmark_host.transcription.moonshine import Moonshine
from earmark_host.transcription.tags import GeneralTagger, YamnetTagger
from earmark_host.transcription.transcriber import Transcriber
from earmark_host.transcription.words import Recogniser, Sphinx, Whisper

if TYPE_CHECKING:
    from earmark_host.separation.separator import Separator

_log = logging.getLogger(__name__)

MAX_DB = 120
RECOGNISERS: dict[str, type[Recogniser]] = {"moonshine": Moonshine, "pocketsphinx": Sphinx}

weights_option = click.option(
    "--weights", type=Path, help="MERL's .pth, or your own .npz.  [default: the shipped ones]"
)
engine_options = together(
    weights_option,
    click.option(
        "--recogniser",
        type=click.Choice(RECOGNISERS),
        help="Of English words.  [default: moonshine, where it loads]",
    ),
    click.option(
        "--whisper", metavar="MODEL", help="Take the words from this faster-whisper model."
    ),
    click.option("--yamnet", type=Path, help="Take tags and genres from this yamnet.tflite."),
    click.option(
        "--snr",
        type=Between(-MAX_DB, MAX_DB),
        help="How far below each stem the other two are mixed back in, in dB.  "
        "[default: 10 for speech, else 17.5]",
    ),
)


def load_separator(path: Path | None) -> "Separator":
    weights = load_weights(path)  # refused before the slow import
    on_gpu = start_tensorflow()
    from earmark_host.separation.separator import Separator

    return Separator(weights, on_gpu)


def load_recogniser(name: str | None, whisper: str | None = None) -> Recogniser:
    if name and whisper:
        raise SettingError("--recogniser and --whisper both choose the words", "Give one of them.")
    if whisper:
        return Whisper(whisper)
    if name:
        return RECOGNISERS[name]()
    try:
        return Moonshine()
    except ModelError as error:
        _log.warning("Using PocketSphinx, which gets far more words wrong. %s", error)
        return Sphinx()


def load_engines(
    weights: Path | None,
    whisper: str | None,
    yamnet: Path | None,
    snr: float | None,
    recogniser: str | None = None,
) -> tuple["Separator", Transcriber]:
    words = load_recogniser(recogniser, whisper)
    tagger = YamnetTagger(yamnet) if yamnet else GeneralTagger()
    separator = load_separator(weights)
    from earmark_host.separation.activity_detector import ActivityDetector

    # MERL's weights come with no activity detector.
    detector = separator.detector or ActivityDetector.of(load_weights(), start_tensorflow())
    return separator, Transcriber(detector, words, tagger, snr)
