"""Reads a container's chunks as far as its audio."""

import re
import struct
from dataclasses import dataclass
from typing import Protocol

from earmark.audio.coding import A_LAW, MU_LAW, Coding, Kind, companded, linear, wav_coding

MAX_CHUNKS = 1_000
AUDIO_CHUNKS = (b"data", b"SSND")
_MAX_FORMAT_BYTES = 1_024
_NAME = re.compile(rb"[A-Za-z0-9_(][ -~]{3}")


class Readable(Protocol):
    """A file, or what has come through a pipe so far."""

    def read(self, start: int, count: int) -> bytes: ...


@dataclass(frozen=True)
class Chunk:
    """`start` and `size` are its content's, in bytes. The size is as it is stated."""

    kind: bytes
    start: int
    size: int

    @property
    def stop(self) -> int:
        return self.start + self.size


@dataclass(frozen=True)
class Syntax:
    """How a container writes its chunks."""

    magic: re.Pattern[bytes]
    first_chunk: int
    chunk_header: str  # for `struct`
    alignment: int = 2
    size_counts_header: bool = False

    def chunk_at(self, raw: Readable, position: int) -> Chunk | None:
        header_bytes = struct.calcsize(self.chunk_header)
        header = raw.read(position, header_bytes)
        if len(header) < header_bytes or not _NAME.match(header):
            return None
        kind, size = struct.unpack(self.chunk_header, header)
        return Chunk(
            kind, position + header_bytes, max(0, size - header_bytes * self.size_counts_header)
        )

    def padded_stop(self, chunk: Chunk) -> int:
        return chunk.stop + -chunk.size % self.alignment

    def chunk_after(self, raw: Readable, before: Chunk) -> Chunk | None:
        """Some writers leave out the padding between chunks."""
        padded = self.padded_stop(before)
        is_unpadded = padded > before.stop and _NAME.fullmatch(raw.read(before.stop, 4))
        return self.chunk_at(raw, before.stop if is_unpadded else padded)


_WAV = Syntax(re.compile(rb"(?s)(RIFF|RF64|BW64)....WAVE"), 12, "<4sI")
_RIFX = Syntax(re.compile(rb"(?s)RIFX....WAVE"), 12, ">4sI")
_W64 = Syntax(re.compile(rb"riff\x2e\x91\xcf\x11"), 40, "<4s12xQ", 8, size_counts_header=True)
_AIFF = Syntax(re.compile(rb"(?s)FORM....AIF[FC]"), 12, ">4sI")
_CAF = Syntax(re.compile(rb"caff\x00\x01"), 8, ">4sQ", 1)
_AU = Syntax(re.compile(rb"\.snd\0"), 0, ">4sI")


@dataclass(frozen=True)
class Header:
    syntax: Syntax
    coding: Coding | None  # None if it is not one of ours
    audio: Chunk
    others: list[Chunk]


def syntax_at(raw: Readable, start: int) -> Syntax | None:
    """Of the container that begins there."""
    head = raw.read(start, 12)
    return next((x for x in (_WAV, _RIFX, _W64, _AIFF, _CAF, _AU) if x.magic.match(head)), None)


def read_header(raw: Readable, start: int, trusts_size: bool = False) -> Header | None:
    """None if no such container begins there, or it has no chunk of audio.

    With `trusts_size`, a WAV's size of a frame counts even where its bits disagree.
    """
    if not (syntax := syntax_at(raw, start)):
        return None
    if syntax is _AU:
        return _au_header(raw, start)
    others: list[Chunk] = []
    chunk = syntax.chunk_at(raw, start + syntax.first_chunk)
    while chunk and chunk.kind not in AUDIO_CHUNKS and len(others) < MAX_CHUNKS:
        others.append(chunk)
        chunk = syntax.chunk_after(raw, chunk)
    if not chunk or chunk.kind not in AUDIO_CHUNKS:
        return None

    def content(kind: bytes) -> bytes:
        found = next((each for each in others if each.kind == kind), Chunk(kind, 0, 0))
        return raw.read(found.start, min(found.size, _MAX_FORMAT_BYTES))

    skipped, size = 0, chunk.size
    if syntax is _AIFF:
        coding = _aiff_coding(content(b"COMM"), raw.read(start + 8, 4) == b"AIFC")
        skipped = 8 + int.from_bytes(raw.read(chunk.start, 4))
    elif syntax is _CAF:
        coding, skipped = _caf_coding(content(b"desc")), 4
    else:
        coding = wav_coding(content(b"fmt "), syntax.chunk_header[0], trusts_size)
        if size == 0xFFFF_FFFF and (sizes := content(b"ds64")):
            size = int.from_bytes(sizes[8:16], "little")
    audio = Chunk(chunk.kind, chunk.start + skipped, max(0, size - skipped))
    return Header(syntax, coding, audio, others)


_LAWS = {b"ulaw": MU_LAW, b"alaw": A_LAW}
# By AIFF-C's name: the kind of sample, its byte order, and its bytes if the name fixes them.
_AIFF_SAMPLES: dict[bytes, tuple[Kind, str, int]] = {
    b"none": ("signed", ">", 0),
    b"twos": ("signed", ">", 0),
    b"sowt": ("signed", "<", 0),
    b"raw ": ("unsigned", ">", 1),
    b"fl32": ("float", ">", 4),
    b"fl64": ("float", ">", 8),
}


def _aiff_coding(common: bytes, has_name: bool) -> Coding | None:
    if len(common) < 18:
        return None
    channels, _, bits, exponent, mantissa = struct.unpack_from(">HIHHQ", common)
    # The rate is an 80-bit float.
    rate_hz = round(mantissa * 2.0 ** (min(exponent, 16_446) - 16_446))
    name = common[18:22].lower() if has_name else b"none"
    if name in _LAWS:
        return companded(rate_hz, channels, _LAWS[name])
    if name not in _AIFF_SAMPLES:
        return None
    kind, byte_order, width = _AIFF_SAMPLES[name]
    return linear(rate_hz, channels, kind, width or (bits + 7) // 8, byte_order)


def _caf_coding(description: bytes) -> Coding | None:
    if len(description) < 32:
        return None
    rate, name, flags, frame_bytes, _, channels, bits = struct.unpack_from(">d4s5I", description)
    rate_hz = round(rate) if 0 < rate < 2**31 else 0
    if name in _LAWS:
        return companded(rate_hz, channels, _LAWS[name])
    if name != b"lpcm" or 8 * frame_bytes != channels * bits:
        return None
    kind: Kind = "float" if flags & 1 else "signed"
    return linear(rate_hz, channels, kind, bits // 8, "<" if flags & 2 else ">")


_AU_SAMPLES: dict[int, tuple[Kind, int]] = {
    2: ("signed", 1), 3: ("signed", 2), 4: ("signed", 3), 5: ("signed", 4),
    6: ("float", 4), 7: ("float", 8),
}  # fmt: skip
_AU_LAWS = {1: MU_LAW, 27: A_LAW}


def _au_header(raw: Readable, start: int) -> Header | None:
    if len(head := raw.read(start + 4, 20)) < 20:
        return None
    offset, size, number, rate_hz, channels = struct.unpack(">5I", head)
    coding = companded(rate_hz, channels, _AU_LAWS[number]) if number in _AU_LAWS else None
    if number in _AU_SAMPLES:
        coding = linear(rate_hz, channels, *_AU_SAMPLES[number], ">")
    return Header(_AU, coding, Chunk(b"data", start + max(24, offset), size), [])
