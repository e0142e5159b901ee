"""Keeps the time line of an Ogg that has lost pages, which libsndfile would close up.

Each page says at which sample it ends, in its granule position. So each intact run of pages is
decoded as a file of its own, and is placed by that of its last page.
"""

import io
import os
import struct
import zlib
from bisect import bisect_right
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import soundfile

from earmark.recordings.media import MAX_GAPS_S
from earmark.recordings.raw_file import RawFile
from earmark.recordings.seekable import VORBIS_PAGE_FRAMES, LibsndfileSeekable
from earmark.support.arrays import Floats

_CAPTURE = b"OggS\0"
_HEADER = struct.Struct("<5xBqII4xB")  # flags, granule position, serial, number, segments
_BEGINS_STREAM, _ENDS_STREAM = 2, 4
_MAX_PAGE_BYTES = _HEADER.size + 255 + 255 * 255
_NEARBY_BYTES = 2 * _MAX_PAGE_BYTES + 4_096  # a decoder is up to a page and one read ahead
_OPUS_GRANULE_HZ = 48_000
_OPUS_HEAD = range(28, 40)  # in the first page, from its name to its pre-skip
_REVERSED_BITS = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))


class _Page(NamedTuple):
    """A page whose checksum is right. `start` and `stop` are in bytes."""

    start: int
    stop: int
    is_first: bool
    granule: int
    serial: int
    number: int

    def follows(self, before: "_Page") -> bool:
        return self.is_first or self.number == before.number + 1


def _with_checksum(page: bytes) -> bytes:
    """Ogg's checksum is zlib's with the bits in reverse order, and without its two inversions."""
    content = (page[:22] + bytes(4) + page[26:]).translate(_REVERSED_BITS)
    mirrored = zlib.crc32(content, 0xFFFFFFFF) ^ 0xFFFFFFFF
    return page[:22] + mirrored.to_bytes(4).translate(_REVERSED_BITS) + page[26:]


def _page_at(raw: RawFile, start: int) -> _Page | None:
    head = raw.read(start, _HEADER.size + 255)
    if len(head) < _HEADER.size or not head.startswith(_CAPTURE):
        return None
    flags, granule, serial, number, segments = _HEADER.unpack_from(head)
    page = raw.read(start, _HEADER.size + segments + sum(head[_HEADER.size :][:segments]))
    if _with_checksum(page) != page:
        return None
    return _Page(start, start + len(page), bool(flags & _BEGINS_STREAM), granule, serial, number)


def _pages(raw: RawFile, start: int = 0) -> Iterator[_Page]:
    while start < raw.size:
        if page := _page_at(raw, start):
            yield page
            start = page.stop
        else:
            found = raw.read(start + 1, 4_096 + len(_CAPTURE)).find(_CAPTURE)
            start += 1 + (found if found >= 0 else 4_096)


def may_lack_pages(raw: RawFile, start: int, stop: int) -> bool:
    """Tell whether there is a sign of it between these bytes, without reading the rest."""
    before, start = None, max(0, start)
    for page in _pages(raw, start):
        if not page.follows(before) if before else page.start - start > _MAX_PAGE_BYTES:
            return True
        if page.start > stop and page.granule > 0:
            break
        before = page
    return False


@dataclass
class _Run:
    """Pages in a row, with the bytes of their stream's headers."""

    headers: range
    pages: range
    granule: int
    is_start: bool  # no audio of its stream was lost before it


def _runs(raw: RawFile) -> list[_Run]:
    """Find none if several streams are interleaved."""
    runs, headers, before = list[_Run](), range(0), None
    for page in _pages(raw):
        if page.is_first:
            headers = range(page.start, page.stop)
        elif not before or page.serial != before.serial:
            return []
        elif before.stop == headers.stop and page.granule <= 0 and page.follows(before):
            headers = range(headers.start, page.stop)
        elif before.stop != headers.stop and page.follows(before):
            runs[-1].pages = range(runs[-1].pages.start, page.stop)
            runs[-1].granule = max(runs[-1].granule, page.granule)
        else:
            # A capture of a live stream skips from its headers to a late page, with no bytes lost.
            has_room = page.start - before.stop >= (page.number - before.number - 1) * _HEADER.size
            is_start = before.stop == headers.stop and (page.follows(before) or not has_room)
            runs.append(_Run(headers, range(page.start, page.stop), page.granule, is_start))
        before = page
    return runs


def _opus_pre_skip(raw: RawFile, run: _Run) -> int | None:
    """Return the samples that Opus drops from a stream's start, or None for another codec."""
    head = raw.read(run.headers.start + _OPUS_HEAD.start, len(_OPUS_HEAD))
    return int.from_bytes(head[-2:], "little") if head.startswith(b"OpusHead") else None


class _RunFile(io.RawIOBase):
    """A run after its headers, as one file."""

    def __init__(self, raw: RawFile, run: _Run) -> None:
        self._raw, self._rest, self._position = raw, run.pages, 0
        self._head = raw.read(run.headers.start, len(run.headers))
        if run.is_start or _opus_pre_skip(raw, run) is None:
            return
        # Nothing is dropped in the middle of a stream.
        size = _OPUS_HEAD.start + self._head[_HEADER.size]
        page = self._head[: _OPUS_HEAD.stop - 2] + bytes(2) + self._head[_OPUS_HEAD.stop : size]
        self._head = _with_checksum(page) + self._head[size:]
        # libsndfile refuses a late page that is both the first and the last, so its flag goes.
        if (first := _page_at(raw, run.pages.start)) and first.stop == run.pages.stop:
            page, self._rest = raw.read(first.start, len(run.pages)), range(0)
            self._head += _with_checksum(page[:5] + bytes([page[5] & ~_ENDS_STREAM]) + page[6:])

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        size = len(self._head) + len(self._rest)
        self._position = max(0, offset + (0, self._position, size)[whence])
        return self._position

    def readinto(self, buffer: memoryview) -> int:  # type: ignore[override]
        content = self._head[self._position : self._position + len(buffer)]
        rest = self._rest[max(0, self._position - len(self._head)) :][: len(buffer) - len(content)]
        content += self._raw.read(rest.start, len(rest))
        buffer[: len(content)] = content
        self._position += len(content)
        return len(content)


class DamagedOgg:
    """The intact runs in their places, with silence between them."""

    def __init__(self, raw: RawFile, rate_hz: int, channels: int) -> None:
        self._raw, self.rate_hz, self.channels = raw, rate_hz, channels
        self._placed: list[tuple[int, int, _Run]] = []  # first frame, and the one after the last
        self._open: tuple[_Run, LibsndfileSeekable] | None = None
        self.frames = self.lost_frames = 0

    @classmethod
    def of(cls, raw: RawFile, rate_hz: int, channels: int) -> "DamagedOgg | None":
        """Read all pages. It is None if none is missing, or if their positions make no sense."""
        runs = _runs(raw)
        if all(run.is_start for run in runs):
            return None
        file, zero, headers = cls(raw, rate_hz, channels), 0, None
        for run in runs:
            end = run.granule
            if (pre_skip := _opus_pre_skip(raw, run)) is not None:
                end = (end - pre_skip) * rate_hz // _OPUS_GRANULE_HZ
            frames = file._length_of(run)
            if frames is None:
                return None
            if run.headers != headers:
                headers, zero = run.headers, file.frames - (end - frames if run.is_start else 0)
            first = max(file.frames, zero + end - frames)
            file.lost_frames += first - file.frames
            file.frames = first + frames
            file._placed += [(first, file.frames, run)] if frames else []
        return file if file.lost_frames <= MAX_GAPS_S * rate_hz else None

    def _length_of(self, run: _Run) -> int | None:
        """Return None for a stream of another format, and 0 for a run that cannot be decoded."""
        try:
            file = self._file_of(run)
            if (file.rate_hz, file.channels) != (self.rate_hz, self.channels):
                return None
            if len(run.pages) > _MAX_PAGE_BYTES:
                return int(file.frames)
            # A lone last page is taken to begin at 0, so its stated length is wrong.
            frames, self._open = 0, None
            while count := len(file.read(frames, VORBIS_PAGE_FRAMES // self.channels)):
                frames += count
            return frames
        except soundfile.LibsndfileError:
            return 0

    def _file_of(self, run: _Run) -> LibsndfileSeekable:
        if not self._open or self._open[0] is not run:
            self._open = (run, LibsndfileSeekable(_RunFile(self._raw, run)))
        return self._open[1]

    def read(self, first: int, count: int) -> Floats:
        stop = max(first, min(first + count, self.frames))
        frames = np.zeros((stop - first, self.channels), np.float32)
        for start, end, run in self._placed[
            bisect_right(self._placed, first, key=lambda x: x[1]) :
        ]:
            if (at := max(first, start)) >= stop:
                break
            with suppress(soundfile.LibsndfileError):
                piece = self._file_of(run).read(at - start, min(stop, end) - at)
                frames[at - first :][: len(piece)] = piece
        return frames


class OggSeekable:
    """Checks only the pages that it reads, so that a long file opens at once."""

    def __init__(self, raw: RawFile) -> None:
        self._raw, self._is_checked = raw, False
        self._file: LibsndfileSeekable | DamagedOgg = LibsndfileSeekable(os.dup(raw.file.fileno()))
        self.channels, self.frames = self._file.channels, self._file.frames

    def read(self, first: int, count: int) -> Floats:
        if self._is_checked:
            return self._file.read(first, count)
        with suppress(soundfile.LibsndfileError):
            self._file.read(first, 0)
            start = self._raw.file.tell() - _NEARBY_BYTES
            if first > self.frames - VORBIS_PAGE_FRAMES:  # it is reached by decoding from there
                start -= 2 * VORBIS_PAGE_FRAMES
            frames = self._file.read(first, count)
            if not may_lack_pages(self._raw, start, self._raw.file.tell()):
                return frames
        self._is_checked = True
        self._file = DamagedOgg.of(self._raw, self._file.rate_hz, self.channels) or self._file
        return self._file.read(first, count)
