"""Recordings that can be read from any point, without decoding what comes before it."""

from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import Protocol

import numpy as np
import soundfile

from earmark.audio.ffmpeg import Decoder, Mp4Source, open_mp4
from earmark.audio.inputs import open_recording
from earmark.audio.spans import stated_frames
from earmark.audio.wav_pipe import WavHeader, WavPipeSource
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


class _UnclosedWav:
    def __init__(self, path: Path, header: WavHeader) -> None:
        self._path, self._header = path, header
        self.rate_hz, self.channels = header.rate_hz, header.channels
        self.frames = (path.stat().st_size - header.data_start) // header.frame_bytes

    def read(self, first: int, count: int) -> Floats:
        size = self._header.frame_bytes
        with self._path.open("rb") as file:
            file.seek(self._header.data_start + first * size)
            data = file.read(count * size)
        return self._header.decode(data[: len(data) // size * size])


class _Mp4:
    def __init__(self, decoder: Decoder) -> None:
        self._decoder, self._stream = decoder, decoder.container.streams.audio[0]
        self.rate_hz, self.channels = decoder.rate_hz, decoder.channels
        self._frames_per_tick = self._stream.time_base * self.rate_hz
        self.frames = round((self._stream.duration or 0) * self._frames_per_tick)
        self._coming: Iterator[Floats] = iter(())
        self._held, self._position = np.zeros((0, self.channels), np.float32), -1

    def is_even(self) -> bool:
        """Whether its times count its samples, as `detect` does: no gap, and no lost end."""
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
        origin = self._stream.start_time or 0
        self._decoder.seek(origin + int((first - _SETTLING_FRAMES) / self._frames_per_tick))
        position = None
        for piece in self._decoder.decode():
            if position is None:
                position = round((self._decoder.latest_ticks - origin) * self._frames_per_tick)
            yield piece[max(0, first - position) :]
            position += len(piece)


def open_seekable(path: Path) -> Seekable | None:
    """None if it can only be read from its start, as a FLAC without its length."""
    with closing(open_recording(path)) as source:
        if stated_frames(source):
            return LibsndfileSeekable(path)
        if isinstance(source, WavPipeSource):
            return _UnclosedWav(path, source.header)
    if isinstance(source, Mp4Source) and (mp4 := _Mp4(open_mp4(path))).is_even():
        return mp4
    return None
