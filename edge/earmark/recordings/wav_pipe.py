"""WAV that is read as it comes. libsndfile cannot: it blocks, and trusts the header's length."""

import math
import os
import re
import select
import time
from collections import deque
from collections.abc import Generator, Iterator
from dataclasses import dataclass
from typing import BinaryIO

from earmark.audio.coding import Coding
from earmark.audio.source import BLOCK_VALUES, NO_AUDIO_YET, POLL_S, Block, check_format
from earmark.errors import AudioError
from earmark.recordings.raw_file import id3_bytes
from earmark.recordings.wav_header import read_header
from earmark.recordings.wav_layout import KNOWN_CHUNK
from earmark.support.clock import uptime_s

MAX_HEADER_BYTES = 16 * 2**20
# A recorder that cannot know the length writes 0, or about 2 or 4 GB.
_UNKNOWN_LENGTH = 0x7F00_0000
# A name and a size under 64 kB. Audio that is loud enough to spell the one has no such zeros.
_SMALL_CHUNK = re.compile(rb"(?s)[A-Za-z_][A-Za-z0-9]{2}[A-Za-z0-9 ]..\0\0")
_MAGIC = (b"RIFF", b"RF64", b"BW64")
# A pipe holds 64 kB, or half of that in awkward pieces. A full one would make its recorder drop.
_MOST_PILED_BYTES = 24_000
_EARLY_S = 0.005  # so that the last piece is waited for, and its time is known
_FORESEEN_BLOCKS = 8  # after one that was waited for. A recorder's clock drifts little meanwhile.
_STEADY_WITHIN_S, _STEADY_FOR_S, _STEADY_BLOCKS = 0.15, 1.0, 3
_FIX = "Send PCM or float WAV, as `arecord -f S16_LE` or `ffmpeg -i FILE -f wav -` do."


@dataclass(frozen=True)
class WavHeader:
    coding: Coding
    data_start: int
    data_bytes: int | None


@dataclass(frozen=True)
class _Arrived:
    """The start of a pipe. Reading beyond what has come so far raises `EOFError`."""

    content: bytes
    name: str

    def read(self, start: int, count: int) -> bytes:
        if start > MAX_HEADER_BYTES:
            cause = f"{self.name} has no audio in its first {MAX_HEADER_BYTES >> 20} MB"
            raise AudioError(cause, _FIX)
        if start + count > len(self.content):
            raise EOFError
        return self.content[start : start + count]


def parse_header(head: bytes, name: str) -> WavHeader | None:
    """The header at the start of `head`, or None if more bytes are needed."""
    if len(head) < 12:
        return None
    try:
        is_wav = head.startswith(_MAGIC)
        header = read_header(_Arrived(head, name), 0, trusts_size=True) if is_wav else None
    except EOFError:
        return None
    if not header:
        raise AudioError(f"{name} is not WAV", _FIX)
    if not any(chunk.kind == b"fmt " for chunk in header.others):
        raise AudioError(f"{name} does not say what format its samples have", _FIX)
    coding, audio = header.coding, header.audio
    if not coding or coding.block_frames > 1:
        raise AudioError(f"{name} is compressed, or has an unusual sample size", _FIX)
    check_format(name, coding.rate_hz, coding.channels)
    return WavHeader(coding, audio.start, audio.size if 0 < audio.size < _UNKNOWN_LENGTH else None)


class _Pace:
    """Tells a recorder from a file that is poured in, and foresees when its audio will come."""

    def __init__(self) -> None:
        self._position_s = self._since_s = 0.0
        self._origin_s, self._blocks = math.inf, 0
        # By the last two pieces that were waited for, since one of them may have been held up.
        self._exact_origins_s, self._foreseen_blocks = deque[float](maxlen=2), 0
        self.is_steady = False

    def note(self, length_s: float, arrived_at_s: float) -> None:
        self._position_s += length_s
        if abs((origin_s := arrived_at_s - self._position_s) - self._origin_s) > _STEADY_WITHIN_S:
            self._origin_s, self._since_s, self._blocks = origin_s, arrived_at_s, 0
        self._blocks, self._foreseen_blocks = self._blocks + 1, self._foreseen_blocks - 1
        has_lasted = arrived_at_s - self._since_s >= _STEADY_FOR_S
        self.is_steady = has_lasted and self._blocks > _STEADY_BLOCKS

    def note_awaited(self, length_s: float, arrived_at_s: float) -> None:
        """The next block's last piece has come this very moment."""
        self._exact_origins_s.append(arrived_at_s - self._position_s - length_s)
        self._foreseen_blocks = _FORESEEN_BLOCKS

    def foreseen_s(self, length_s: float) -> float:
        """When a next block of this length will be there, or long ago if that is not known."""
        if self._foreseen_blocks <= 0:
            return -math.inf
        return min(self._exact_origins_s) + self._position_s + length_s


class WavPipeSource:
    """WAV that is read as it comes, whatever length its header states. Several may be joined."""

    live, wanted_frames = False, 0

    def __init__(self, pipe: BinaryIO, name: str) -> None:
        self.name, self._pipe, self._held = name, pipe, b""
        if pipe.isatty():
            raise AudioError(f"Nothing is piped into {name}", _FIX)
        while not (header := parse_header(self._held, name)):
            if not (more := os.read(pipe.fileno(), BLOCK_VALUES)):
                raise AudioError(f"{name} ended before any audio came", _FIX)
            self._held += more
        self._header, self.rate_hz = header, header.coding.rate_hz
        self._pace, self._read_at_s = _Pace(), uptime_s()

    def blocks(self) -> Iterator[Block]:
        header: WavHeader | None = self._header
        while header:
            if header.coding != self._header.coding:
                cause = f"{self.name} holds a second WAV file, in another format"
                raise AudioError(cause, "Join the files with sox or ffmpeg, not cat.")
            self._held = self._held[header.data_start :]
            yield from self._audio(header.data_bytes)
            header = yield from self._next_header()

    def _audio(self, remaining_bytes: int | None) -> Iterator[Block]:
        """Whole frames, to the end of the pipe if there is no limit."""
        coding = self._header.coding
        while True:
            usable = len(self._held)
            usable = usable if remaining_bytes is None else min(usable, remaining_bytes)
            if usable := usable - usable % coding.block_bytes:
                data, self._held = self._held[:usable], self._held[usable:]
                frames = coding.decode(data)
                self._pace.note(len(frames) / self.rate_hz, self._read_at_s)
                yield Block(frames, captured_at_s=self._read_at_s, is_paced=self._pace.is_steady)
            if remaining_bytes is not None:
                remaining_bytes -= usable
                if remaining_bytes < coding.block_bytes:
                    return
            held_bytes = len(self._held)
            self._gather(min(self.wanted_frames * coding.block_bytes, remaining_bytes or 2**30))
            if not (yield from self._hold(held_bytes + 1)):
                return

    def _gather(self, count: int) -> None:
        """Wait a while for so many bytes. A recorder's pieces pile up in the pipe meanwhile."""
        bytes_per_s = self.rate_hz * self._header.coding.block_bytes
        due_s = self._read_at_s + count / bytes_per_s
        wake_s = max(due_s - _EARLY_S, min(due_s, self._pace.foreseen_s(count / bytes_per_s)))
        is_drained = False
        while len(self._held) < count:
            full_s = self._read_at_s + _MOST_PILED_BYTES / bytes_per_s
            if self._pace.is_steady and (asleep_s := min(wake_s, full_s) - uptime_s()) > 0:
                time.sleep(asleep_s)
                is_drained = False
            patience_s = max(0, due_s + POLL_S - uptime_s())
            if not (select.select([self._pipe], [], [], patience_s)[0] and self._read()):
                return
            if is_drained and len(self._held) >= count:
                self._pace.note_awaited(len(self._held) / bytes_per_s, self._read_at_s)
            is_drained = True

    def _read(self) -> bool:
        """Return False at the pipe's end."""
        coding = self._header.coding
        more = os.read(self._pipe.fileno(), BLOCK_VALUES * coding.block_bytes // coding.channels)
        self._held, self._read_at_s = self._held + more, uptime_s()
        return bool(more)

    def _next_header(self) -> Generator[Block, None, WavHeader | None]:
        """Tags may follow a stated length, and then another file. Or the length was a guess."""
        while (yield from self._hold(11)):
            ahead = self._held.removeprefix(b"\0")  # a chunk of odd length is padded
            if ahead.startswith(_MAGIC):
                self._held = ahead
                while not (header := parse_header(self._held, self.name)):
                    if not (yield from self._hold(len(self._held) + 1)):
                        return None
                return header
            if size := id3_bytes(ahead):
                self._held = ahead
                yield from self._skip(size)
            elif KNOWN_CHUNK.match(ahead) or _SMALL_CHUNK.match(ahead):
                self._held = ahead
                yield from self._skip(8 + int.from_bytes(ahead[4:8], "little"))
            else:
                break
        else:
            return None
        yield from self._audio(None)
        return None

    def _skip(self, count: int) -> Iterator[Block]:
        while count and (yield from self._hold(1)):
            count, self._held = max(0, count - len(self._held)), self._held[count:]

    def _hold(self, count: int) -> Generator[Block, None, bool]:
        """Whether so many bytes came before the end. It yields whenever it has waited a while."""
        while len(self._held) < count:
            if not select.select([self._pipe], [], [], POLL_S)[0]:
                yield NO_AUDIO_YET
            elif not self._read():
                return False
        return True

    def close(self) -> None:
        self._pipe.close()
