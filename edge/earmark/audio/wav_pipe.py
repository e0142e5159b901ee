"""WAV that is read as it comes. libsndfile cannot: it blocks, and trusts the header's length."""

import os
import re
import select
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from typing import BinaryIO

import numpy as np

from earmark.audio.source import BLOCK_VALUES, NO_AUDIO_YET, POLL_S, Block, check_format
from earmark.errors import AudioError
from earmark.support.arrays import Floats
from earmark.support.uptime import uptime_s

MAX_HEADER_BYTES = 16 * 2**20
_PCM, _FLOAT, _EXTENSIBLE = 1, 3, 0xFFFE
_WIDTHS = {_PCM: (1, 2, 3, 4), _FLOAT: (4, 8)}
# A recorder that cannot know the length writes 0, or about 2 or 4 GB.
_UNKNOWN_LENGTH = 0x7F00_0000
_CHUNK_NAME = re.compile(rb"[A-Za-z_][A-Za-z0-9]{2}[A-Za-z0-9 ]|ID3.", re.DOTALL)
_FIX = "Send PCM or float WAV, as `arecord -f S16_LE` or `ffmpeg -i FILE -f wav -` do."


@dataclass(frozen=True)
class WavHeader:
    rate_hz: int
    channels: int
    sample_bytes: int
    is_float: bool
    data_start: int
    data_bytes: int | None

    @property
    def frame_bytes(self) -> int:
        return self.channels * self.sample_bytes

    def decode(self, data: bytes) -> Floats:
        width = self.sample_bytes
        values: np.ndarray
        if self.is_float:
            with np.errstate(over="ignore", invalid="ignore"):
                values = np.frombuffer(data, f"<f{width}").astype(np.float32)
        elif width == 1:
            values = (np.frombuffer(data, np.uint8).astype(np.float32) - 128) / 128
        else:
            padded = np.zeros((len(data) // width, 4), np.uint8)
            padded[:, 4 - width :] = np.frombuffer(data, np.uint8).reshape(-1, width)
            values = padded.view("<i4").astype(np.float32) / 2**31
        return np.asarray(values, dtype=np.float32).reshape(-1, self.channels)


def parse_header(head: bytes, name: str) -> WavHeader | None:
    """The header at the start of `head`, or None if more bytes are needed."""
    if len(head) >= 12 and (head[:4] not in (b"RIFF", b"RF64") or head[8:12] != b"WAVE"):
        raise AudioError(f"{name} is not WAV", _FIX)
    position, layout = 12, b""
    while position + 8 <= len(head):
        kind, size = struct.unpack_from("<4sI", head, position)
        position += 8
        if kind == b"data":
            return _header(layout, position, size if 0 < size < _UNKNOWN_LENGTH else None, name)
        if kind == b"fmt ":
            layout = head[position : position + size]
        position += size + size % 2
        if position > MAX_HEADER_BYTES:
            raise AudioError(f"{name} has no audio in its first {MAX_HEADER_BYTES >> 20} MB", _FIX)
    return None


def _header(layout: bytes, data_start: int, data_bytes: int | None, name: str) -> WavHeader:
    if len(layout) < 16:
        raise AudioError(f"{name} does not say what format its samples have", _FIX)
    coding, channels, rate_hz, _, frame_bytes = struct.unpack_from("<HHIIH", layout)
    if coding == _EXTENSIBLE:
        coding = int.from_bytes(layout[24:26], "little")
    check_format(name, rate_hz, channels)
    if frame_bytes / channels not in _WIDTHS.get(coding, ()):
        raise AudioError(f"{name} is compressed, or has an unusual sample size", _FIX)
    width = frame_bytes // channels
    return WavHeader(rate_hz, channels, width, coding == _FLOAT, data_start, data_bytes)


class WavPipeSource:
    """WAV that is read as it comes, whatever length its header states."""

    live = False

    def __init__(self, pipe: BinaryIO, name: str) -> None:
        self.name = name
        self._pipe = pipe
        if pipe.isatty():
            raise AudioError(f"Nothing is piped into {name}", _FIX)
        head = b""
        while not (header := parse_header(head, name)):
            if not (more := os.read(pipe.fileno(), BLOCK_VALUES)):
                raise AudioError(f"{name} ended before any audio came", _FIX)
            head += more
        self.header = header
        self._first_bytes = head[header.data_start :]
        self.rate_hz = header.rate_hz

    def blocks(self) -> Iterator[Block]:
        header, data = self.header, b""
        remaining, in_tags = header.data_bytes, False
        for more in self._pieces():
            data += b"" if in_tags else more
            while not in_tags:
                usable = len(data) if remaining is None else min(len(data), remaining)
                usable -= usable % header.frame_bytes
                if usable:
                    yield Block(header.decode(data[:usable]), captured_at_s=uptime_s())
                    data = data[usable:]
                if remaining is None:
                    break
                remaining -= usable
                if remaining >= header.frame_bytes or len(data) < remaining + 5:
                    break
                # The stated length is used up. Tags may follow it, or it may have been a guess.
                in_tags, remaining = self._is_tags(data[remaining : remaining + 5]), None
            if not more:
                yield NO_AUDIO_YET

    def _is_tags(self, start: bytes) -> bool:
        kind = start.removeprefix(b"\0")[:4]  # a chunk of odd length is padded
        if kind == b"RIFF":
            cause = f"{self.name} holds a second WAV file after the first"
            raise AudioError(cause, "Join the files with sox or ffmpeg, not cat.")
        return _CHUNK_NAME.fullmatch(kind) is not None

    def _pieces(self) -> Iterator[bytes]:
        """The bytes as they come, and nothing each time that none has for a while."""
        yield self._first_bytes
        most_bytes = BLOCK_VALUES * self.header.sample_bytes
        while True:
            if not select.select([self._pipe], [], [], POLL_S)[0]:
                yield b""
            elif more := os.read(self._pipe.fileno(), most_bytes):
                yield more
            else:
                return

    def close(self) -> None:
        self._pipe.close()
