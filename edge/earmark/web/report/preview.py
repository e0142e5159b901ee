"""A recording's pictures and sound, small enough to put in a page."""

import base64
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from earmark.audio.convert import Mixer
from earmark.audio.source import Block, held_warnings
from earmark.detectors.privacy import SPEECH_MARGIN_S
from earmark.errors import AudioError
from earmark.recordings.inputs import open_recording
from earmark.recordings.spans import stream_spans
from earmark.support.arrays import Floats
from earmark.web.sound import playable, slowing
from earmark.web.spectrogram import Analyser, shown_range_db, to_png

COLUMNS_PER_S = 50
_MAX_COLUMNS = 8_000
_ROWS, _SHADES = 96, 16


@dataclass(frozen=True)
class Request:
    path: Path
    length_s: float
    columns: int
    spans_s: list[tuple[float, float]]
    high_hz: float
    channel: int | None = None
    speech_s: Sequence[tuple[float, float]] = ()  # left out of both the sound and the pictures


@dataclass(frozen=True)
class Excerpt:
    start: float
    stop: float
    picture: str  # PNG, in base 64
    audio: str  # MP3, likewise
    slowed: int  # times, to bring ultrasound within hearing


@dataclass(frozen=True)
class Preview:
    picture: str = ""
    high_hz: float = 0.0
    excerpts: tuple[Excerpt, ...] = ()


class _Shown:
    """The recording as the page may hold it: in mono, and silent around any private speech."""

    live = False

    def __init__(self, request: Request) -> None:
        self._request, self._source = request, open_recording(request.path)
        self.name, self.rate_hz = self._source.name, self._source.rate_hz

    def blocks(self) -> Iterator[Block]:
        padded_s = np.reshape(self._request.speech_s, (-1, 2)) + np.array([-1, 1]) * SPEECH_MARGIN_S
        spans, position = np.rint(padded_s * self.rate_hz).astype(np.int64), 0
        mixer = Mixer(self.name, self.rate_hz, self._request.channel)
        for block in self._source.blocks():
            samples = mixer.push(block.frames)
            within = (spans - position).clip(0, len(samples))
            for first, stop in within[within[:, 0] < within[:, 1]]:
                samples[first:stop] = 0
            position += len(samples)
            yield Block(samples[:, None])

    def close(self) -> None:
        self._source.close()


def make_preview(request: Request) -> Preview:
    try:
        with held_warnings():
            return _make(request)
    except AudioError:
        return Preview()  # it has changed or gone since it was first read


def _make(request: Request) -> Preview:
    with closing(_Shown(request)) as source:
        rate_hz, high_hz = source.rate_hz, min(request.high_hz, source.rate_hz / 2)
        analyser = Analyser(rate_hz, high_hz, _ROWS)
        pieces = (block.frames[:, 0] for block in source.blocks())
        levels = analyser.columns(pieces, round(request.length_s * rate_hz), request.columns)
    range_db = shown_range_db(levels)  # one scale for all of a recording's pictures

    def picture(levels: Floats) -> str:
        return base64.b64encode(to_png(levels, range_db, _SHADES)).decode()

    held, excerpts = dict[int, list[Floats]](), []
    for index, frames, is_last in stream_spans(_Shown(request), request.spans_s):
        held.setdefault(index, []).append(frames[:, 0])
        if is_last:
            samples, start_s = np.concatenate(held.pop(index)), request.spans_s[index][0]
            length_s = len(samples) / rate_hz
            columns = max(1, min(_MAX_COLUMNS, round(length_s * COLUMNS_PER_S)))
            own = picture(analyser.columns([samples], len(samples), columns))
            audio = base64.b64encode(playable(samples, rate_hz, high_hz, "MP3")).decode()
            excerpts.append(Excerpt(start_s, start_s + length_s, own, audio, slowing(high_hz)))
    return Preview(picture(levels), high_hz, tuple(excerpts))
