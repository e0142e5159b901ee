"""Recordings that can be read from any point, through libsndfile or through FFmpeg."""

from collections.abc import Callable, Iterator
from io import RawIOBase
from itertools import islice
from pathlib import Path
from typing import NamedTuple, Protocol

import numpy as np
import soundfile

from earmark.audio.ffmpeg import Decoder
from earmark.errors import AudioError
from earmark.support.arrays import Floats

_COMPARED_PACKETS = 8

# Pieces of audio in order, each after its first frame's number.
Placed = Iterator[tuple[int, Floats]]

# A seek into a FLAC's last block can make libFLAC read the whole file. This is two of the longest.
FLAC_END_FRAMES = 2 * 65_535
VORBIS_PAGE_FRAMES = 256 * 1_024  # the most that the usual encoder puts in one
# At a low bit rate, a packet's audio begins further back than libsndfile goes, and is then silent.
_MP3_SETTLING_FRAMES = 16_384


def has_changed(path: Path) -> AudioError:
    return AudioError(f"{path} has changed since it was measured", "Run the command again.")


class Seekable(Protocol):
    """For one thread at a time. Its file closes with its last reference."""

    channels: int
    frames: int

    def read(self, first: int, count: int) -> Floats:
        """(frames, channels), and fewer at the end."""


class Measured(NamedTuple):
    """A recording's length, and what was learned on the way. It does not keep that file open."""

    frames: int
    rate_hz: int
    open: Callable[[], Seekable]
    may_need_index: bool = False


class DecodedSeekable:
    """`decode_from` may begin before the frame that it is given. What it leaves out is silence."""

    def __init__(self, decoder: Decoder, frames: int, decode_from: Callable[[int], Placed]) -> None:
        self.rate_hz, self.channels, self.frames = decoder.rate_hz, decoder.channels, frames
        self._decode_from, self._position = decode_from, -1
        self._coming: Placed = iter(())
        self._held: tuple[int, Floats] | None = None

    def read(self, first: int, count: int) -> Floats:
        if first != self._position:
            self._coming, self._held = self._decode_from(first), None
        stop, self._position = max(first, min(first + count, self.frames)), -1
        frames = np.zeros((stop - first, self.channels), np.float32)
        while held := self._held or next(self._coming, None):
            start, piece = held
            part = piece[max(0, first - start) : max(0, stop - start)]
            frames[max(0, start - first) :][: len(part)] = part
            self._held = held if start + len(piece) >= stop else None
            if self._held:
                break
        self._position = stop
        return frames


class Beginning(NamedTuple):
    """What FFmpeg makes of a file's first packets. It trims the encoder's delay from them."""

    first_s: float  # the time stamp of the first frame that it keeps
    first_frames: int  # that it keeps of that packet
    second_offset: int  # the next packet's place in the file, in bytes
    packet_frames: int

    @classmethod
    def of(cls, decoder: Decoder) -> "Beginning | None":
        """None unless the packets are of one length."""
        pieces = islice(decoder.decode_as(decoder.rate_hz, decoder.channels), _COMPARED_PACKETS)
        seen = [(len(piece), decoder.latest_s, decoder.latest_offset) for piece in pieces]
        if len(seen) < _COMPARED_PACKETS or len({frames for frames, _, _ in seen[1:-1]}) > 1:
            return None
        (first_frames, first_s, _), (packet_frames, _, offset) = seen[:2]
        if first_s is None or offset is None or decoder.damaged_packets:
            return None
        return cls(first_s, first_frames, offset, packet_frames)


class Unseeking(soundfile.SoundFile):  # type: ignore[misc]
    """soundfile seeks after every read. That fails in an unclosed FLAC, and can mute an MP3."""

    def seekable(self) -> bool:
        return False


class LibsndfileSeekable:
    def __init__(self, source: Path | int | RawIOBase) -> None:
        # A name need not be UTF-8.
        file = self._file = Unseeking(bytes(source) if isinstance(source, Path) else source)
        self.rate_hz, self.channels, self.frames = file.samplerate, file.channels, file.frames

    def read(self, first: int, count: int) -> Floats:
        if first != self._file.tell():
            self._seek(first)
        frames: Floats = self._file.read(count, "float32", always_2d=True)
        return frames

    def _seek(self, first: int) -> None:
        start = first
        if self._file.subtype == "VORBIS":
            # libsndfile 1.2 lands wrongly after a short step ahead, or in the last page.
            self._file.seek(0)
            start = min(first, self.frames - VORBIS_PAGE_FRAMES)
        elif self._file.format == "FLAC":
            start = min(first, self.frames - FLAC_END_FRAMES)
        elif self._file.format == "MP3":
            start -= _MP3_SETTLING_FRAMES
        self._file.read(first - self._file.seek(max(0, start)), "float32")
