"""Shows FFmpeg an MP4 as if each track ended early, so that it keeps only a small index.

It still finds the tags, the codec and the moment at which a player starts.
"""

import io
from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np

from earmark.audio.mp4.boxes import Box, Table, boxes, movie_box, require
from earmark.audio.mp4.tables import Cursor, SampleTable
from earmark.audio.raw_file import RawFile

_PACKETS, _FRAGMENTS = 64, 16
_MOST_TRACKS = 64


class Head(io.RawIOBase):
    def __init__(self, raw: RawFile) -> None:
        self._raw, self._position, self._size = raw, 0, raw.size
        tracks = list(islice((movie := movie_box(raw)).children(raw, b"trak"), _MOST_TRACKS + 1))
        require(len(tracks) <= _MOST_TRACKS)
        self._changes = dict(change for track in tracks for change in _shortened(raw, track))
        if movie.find(raw, b"mvex"):
            starts = (x.start for x in boxes(raw, movie.stop, raw.size) if x.kind == b"moof")
            # They cannot follow a table that was cut.
            self._size = next(islice(starts, 0 if self._changes else _FRAGMENTS, None), raw.size)

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def readinto(self, buffer: Any) -> int:
        start = self._position
        content = bytearray(self._raw.read(start, min(len(buffer), self._size - start)))
        for at, number in self._changes.items():
            for place, byte in enumerate(number.to_bytes(4), at - start):
                if 0 <= place < len(content):
                    content[place] = byte
        buffer[: len(content)] = content
        self._position += len(content)
        return len(content)


def _shortened(raw: RawFile, track: Box) -> Iterator[tuple[int, int]]:
    """Places in the file, and the numbers to show there."""
    table = SampleTable(raw, track)
    if table.sizes.length <= _PACKETS:
        return
    chunks, places, (run, _) = table.chunks_of(raw, Cursor(), np.arange(_PACKETS))
    if chunks[-1]:
        packets = _PACKETS - 1 - places[-1] + table.chunk_runs.rows(raw, run, 1)[0, 1]
    else:  # one chunk may hold the whole recording
        yield table.chunk_runs.length_at + 8, (packets := _PACKETS)
    yield table.chunks.length_at, int(chunks[-1]) + 1
    yield table.chunk_runs.length_at, int(run) + 1
    others = filter(None, (table.box.find(raw, kind) for kind in (b"ctts", b"stss")))
    for each in (table.sizes, table.time_runs, *(Table.of(raw, box, ">u4") for box in others)):
        yield each.length_at, min(each.length, int(packets))
