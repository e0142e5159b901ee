"""The boxes that an MP4 is made of."""

import struct
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from earmark.audio.raw_file import RawFile


class UnusualMp4Error(Exception):
    """It is damaged, or laid out in a rare way, and is left to FFmpeg."""


def require(condition: object) -> None:
    if not condition:
        raise UnusualMp4Error


def is_mp4(raw: RawFile) -> bool:
    return raw.read(4, 4) == b"ftyp"


def unpack(raw: RawFile, layout: str, start: int) -> tuple[int, ...]:
    """`layout` is `struct`'s, and big-endian."""
    content = raw.read(start, size := struct.calcsize(f">{layout}"))
    require(len(content) == size)
    return struct.unpack(f">{layout}", content)


class Box(NamedTuple):
    """The numbers are places in the file, in bytes."""

    kind: bytes
    start: int
    body: int
    stop: int

    def children(self, raw: RawFile, kind: bytes) -> Iterator["Box"]:
        return (each for each in boxes(raw, self.body, self.stop) if each.kind == kind)

    def find(self, raw: RawFile, *kinds: bytes) -> "Box | None":
        """The first one down that path."""
        child = next(self.children(raw, kinds[0]), None)
        return child.find(raw, *kinds[1:]) if child and kinds[1:] else child

    def get(self, raw: RawFile, *kinds: bytes) -> "Box":
        if not (found := self.find(raw, *kinds)):
            raise UnusualMp4Error
        return found

    def fields(self, raw: RawFile, short: str, long: str) -> tuple[int, ...]:
        """After its version and flags. From version 1, times take 64 bits."""
        return unpack(raw, long if unpack(raw, "B", self.body)[0] else short, self.body + 4)


def boxes(raw: RawFile, start: int, stop: int) -> Iterator[Box]:
    while start < stop and len(header := raw.read(start, 16)) >= 8:
        size, kind, long_size = struct.unpack(">I4sQ", header.ljust(16, b"\0"))
        size, header_bytes = (long_size, 16) if size == 1 else (size or stop - start, 8)
        if size < header_bytes:
            return
        yield Box(kind, start, start + header_bytes, start + size)
        start += size


def movie_box(raw: RawFile) -> Box:
    return Box(b"", 0, 0, raw.size).get(raw, b"moov")


class Table(NamedTuple):
    """Rows of integers, which follow their number."""

    length_at: int
    length: int
    row_type: np.dtype

    @classmethod
    def of(cls, raw: RawFile, box: Box, row_type: str, length_at: int = 4) -> "Table":
        at = box.body + length_at
        table = cls(at, unpack(raw, "I", at)[0], np.dtype(row_type))
        require(at + 4 + table.length * table.row_type.itemsize <= min(box.stop, raw.size))
        return table

    def rows(self, raw: RawFile, first: int, count: int) -> np.ndarray:
        """Fewer at the end, but never none."""
        count, size = min(count, self.length - first), self.row_type.itemsize
        content = raw.read(self.length_at + 4 + first * size, count * size)
        require(first >= 0 and len(content) == count * size > 0)
        return np.frombuffer(content, self.row_type).astype(np.int64)
