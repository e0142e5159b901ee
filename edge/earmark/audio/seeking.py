"""Recordings that can be read from any point, without decoding what comes before it."""

from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import Protocol

import numpy as np
import soundfile

from earmark.audio.chunked.source import ChunkedSource
from earmark.audio.ffmpeg import Decoder
from earmark.audio.file import FileSource
from earmark.audio.media import LEAST_GAP_S, open_media
from earmark.audio.opening import open_as_stored, open_file
from earmark.support.arrays import Floats

# A codec's output depends on the packets before, so decoding starts this much earlier.
_SETTLING_FRAMES = 4_096
_UNEVEN_PACKETS = 4  # those at the ends are cut short
_VORBIS_PAGE_FRAMES = 256 * 1_024  # the most that the usual encoder puts in one


class Seekable(Protocol):
    """For one thread at a time. Its file closes with its last reference."""

    rate_hz: int
    channels: int
    frames: int

    def read(self, first: int, count: int) -> Floats:
        """(frames, channels), and fewer at the end."""


class LibsndfileSeekable:
    def __init__(self, path: Path) -> None:
        file = self._file = soundfile.SoundFile(bytes(path))  # a name need not be UTF-8
        self.rate_hz, self.channels, self.frames = file.samplerate, file.channels, file.frames

    def read(self, first: int, count: int) -> Floats:
        if first != self._file.tell():
            self._seek(first)
        frames: Floats = self._file.read(count, "float32", always_2d=True)
        return frames

    def _seek(self, first: int) -> None:
        """In Vorbis, libsndfile 1.2 lands wrongly after a short step ahead, or in the last page."""
        if self._file.subtype == "VORBIS":
            self._file.seek(0)
            safe = self._file.seek(min(first, max(0, self.frames - _VORBIS_PAGE_FRAMES)))
            self._file.read(first - safe, "float32")
        else:
            self._file.seek(first)


class _Mp4:
    def __init__(self, decoder: Decoder) -> None:
        self._decoder, self._stream = decoder, decoder.container.streams.audio[0]
        self.rate_hz, self.channels = decoder.rate_hz, decoder.channels
        self._origin_s = float((self._stream.start_time or 0) * self._stream.time_base)
        self.frames = round((self._stream.duration or 0) * self._stream.time_base * self.rate_hz)
        self._coming: Iterator[Floats] = iter(())
        self._held, self._position = np.zeros((0, self.channels), np.float32), -1

    def is_even(self) -> bool:
        """Whether its times count its samples: no late start, no gap and no lost end."""
        if self._origin_s - self._decoder.start_s > LEAST_GAP_S:
            return False
        sizes = [len(x) for x, _ in zip(self._decoder.decode(), range(3), strict=False)]
        size = max(sizes, default=0)
        has_no_gap = abs(self._stream.frames * size - self.frames) < _UNEVEN_PACKETS * size
        return has_no_gap and len(self.read(self.frames - 1, 1)) == 1

    def read(self, first: int, count: int) -> Floats:
        if first != self._position:
            self._coming, self._held = self._decoded_from(first), self._held[:0]
        pieces, have = [self._held], len(self._held)
        while have < count and (piece := next(self._coming, None)) is not None:
            pieces.append(piece)
            have += len(piece)
        frames, self._held = np.split(np.concatenate(pieces), [count])
        self._position = first + len(frames)
        return frames

    def _decoded_from(self, first: int) -> Iterator[Floats]:
        self._decoder.seek(self._origin_s + (first - _SETTLING_FRAMES) / self.rate_hz)
        position = None
        for piece in self._decoder.decode_as(self.rate_hz, self.channels):
            if position is None:
                position = round(((self._decoder.latest_s or 0) - self._origin_s) * self.rate_hz)
            yield piece[max(0, first - position) :]
            position += len(piece)


def open_seekable(path: Path) -> Seekable | None:
    """None if it can only be read from its start, as a FLAC without its true length."""
    source, expansion = open_as_stored(path)
    file: Seekable | None = None
    if isinstance(source, ChunkedSource):
        file = source
    else:
        with closing(source):
            if isinstance(source, FileSource):
                file = LibsndfileSeekable(path) if source.has_true_length() else None
            elif source.is_one_mp4 and (mp4 := _Mp4(open_media(path))).is_even():
                file = mp4
    if file:
        file.rate_hz *= expansion
    return file


def true_length(path: Path) -> tuple[int, int]:
    """In frames, with their rate. Only a file that cannot be trusted is decoded for it."""
    if file := open_seekable(path):
        return file.frames, file.rate_hz
    with closing(open_file(path)) as source:
        return sum(len(block.frames) for block in source.blocks()), source.rate_hz
