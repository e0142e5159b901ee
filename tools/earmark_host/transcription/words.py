"""Speech recognisers. Each takes mono samples at 16 kHz."""

import re
from typing import Any, Protocol

import numpy as np

from earmark.errors import ModelError
from earmark.messages.result import Word
from earmark.support.arrays import Floats
from earmark.support.extras import needs_extra

RATE_HZ = 16_000
SHORTEST_SAMPLES = RATE_HZ // 10
_SPHINX_FRAME_S = 0.01


class Recogniser(Protocol):
    """Turns speech into timed words."""

    name: str

    def words(self, samples: Floats) -> list[Word]: ...


def sphinx_decoder(**options: object) -> Any:
    with needs_extra("host", "Transcription"):
        from pocketsphinx import Decoder
    return Decoder(samprate=RATE_HZ, loglevel="FATAL", **options)


def sphinx_words(decoder: Any, samples: Floats) -> list[Word]:
    peak = np.abs(samples).max(initial=0)
    if len(samples) < SHORTEST_SAMPLES or not peak:
        return []
    # It would otherwise carry its noise estimate from one clip to the next.
    decoder.reinit_feat()
    decoder.start_utt()
    decoder.process_raw((samples * (20_000 / peak)).astype("<i2").tobytes(), full_utt=True)
    decoder.end_utt()
    return [
        # A second pronunciation is marked as in `the(2)`.
        Word(
            re.sub(r"\(\d+\)$", "", w.word),
            w.start_frame * _SPHINX_FRAME_S,
            (w.end_frame + 1) * _SPHINX_FRAME_S,
        )
        for w in decoder.seg() or []
        if w.word[0] not in "<[("
    ]


class Sphinx:
    name = "pocketsphinx"

    def __init__(self) -> None:
        self._decoder = sphinx_decoder()

    def words(self, samples: Floats) -> list[Word]:
        return sphinx_words(self._decoder, samples)


class Whisper:
    def __init__(self, model: str) -> None:
        with needs_extra("whisper", "--whisper"):
            from faster_whisper import WhisperModel
        self.name = f"faster-whisper {model}"
        try:
            self._model = WhisperModel(model)
        except Exception as error:  # from three libraries, with no common class
            raise ModelError(
                f"Cannot load the Whisper model {model!r}: {str(error).partition(chr(10))[0]}",
                "Give a size such as `small`, which is downloaded, or a model's folder.",
            ) from error

    def words(self, samples: Floats) -> list[Word]:
        levelled = samples / max(float(np.abs(samples).max(initial=0)), 1e-6)
        segments, _ = self._model.transcribe(levelled, word_timestamps=True)
        return [
            Word(w.word.strip(), float(w.start), float(w.end))
            for s in segments
            for w in s.words or []
        ]
