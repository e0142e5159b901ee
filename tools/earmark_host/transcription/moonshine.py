"""Moonshine tiny (Moonshine AI, MIT), from the release of its package that holds the weights."""

import re
from typing import Any

import numpy as np

from earmark.errors import ModelError
from earmark.messages.result import Word
from earmark.support.arrays import Floats
from earmark.support.native_log import native_output_hidden
from earmark_host.transcription.alignment import Aligner
from earmark_host.transcription.words import RATE_HZ, SHORTEST_SAMPLES

_FIX = "Run `pip install moonshine-voice==0.0.49`, or use `--recogniser pocketsphinx`."
_PEAK = 0.7
_MOST_INVENTED_WORDS = 4  # in any noise it hears something like "Thank you."


def _load(**options: str) -> Any:
    """`identify_speakers` stays on: without it, the library crashes as it closes."""
    try:
        import moonshine_voice as package

        folder = str(package.get_assets_path() / "tiny-en")
        with native_output_hidden():
            options["return_audio_data"] = "false"
            return package.Transcriber(folder, package.ModelArch.TINY, options=options)
    except Exception as error:  # its own class cannot be named if it does not import
        raise ModelError(f"Cannot load Moonshine: {error}", _FIX) from error


def _said(model: Any, samples: Floats) -> list[str]:
    with native_output_hidden():
        lines = model.transcribe_without_streaming(samples.tolist(), RATE_HZ).lines
    return [word for line in lines for word in line.text.split() if re.search(r"\w", word)]


class Moonshine:
    """Its own voice detector cuts words off, so that is asked only about a very short text."""

    name = "moonshine-tiny"

    def __init__(self) -> None:
        self._whole, self._gated = _load(vad_threshold="0"), _load()
        self._aligner = Aligner()

    def words(self, samples: Floats) -> list[Word]:
        peak = float(np.abs(samples).max(initial=0))
        if len(samples) < SHORTEST_SAMPLES or not peak:
            return []
        levelled = samples * (_PEAK / peak)
        said = _said(self._whole, levelled)
        if len(said) <= _MOST_INVENTED_WORDS and not _said(self._gated, levelled):
            return []
        return self._aligner.timed(said, levelled)
