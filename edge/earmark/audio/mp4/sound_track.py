"""The packets of an MP4's first sound track, wherever they are listed."""

import math
from collections.abc import Iterator

from earmark.audio.mp4.boxes import Box, Table, UnusualMp4Error, movie_box, require, unpack
from earmark.audio.mp4.fragments import Fragments
from earmark.audio.mp4.tables import Cursor, Packets, SampleTable
from earmark.audio.raw_file import RawFile

Start = Cursor | int  # of a piece: in the sample table, or the byte at which its fragments begin
_MOST_PACKET_BYTES, _MOST_EDITS = 2**20, 2


class SoundTrack:
    """It keeps no file open."""

    def __init__(self, raw: RawFile) -> None:
        movie = movie_box(raw)
        track = _first_sound_track(raw, movie)
        table = self._table = SampleTable(raw, track)
        (codings,) = unpack(raw, "I", table.box.get(raw, b"stsd").body + 4)
        require(codings == 1)
        self.ticks_hz, _ = _clock(raw, track.get(raw, b"mdia", b"mdhd"))
        (track_id,) = track.get(raw, b"tkhd").fields(raw, "8xI", "16xI")
        extends = movie.find(raw, b"mvex")
        self._fragments = extends and Fragments(raw, extends, track_id)
        self._first_fragment = movie.stop if extends else None
        self._stop_ticks = math.inf if extends else self._end_of_edit(raw, movie, track)
        require(table.sizes.length <= raw.size and (table.sizes.length or extends))

    def _end_of_edit(self, raw: RawFile, movie: Box, track: Box) -> float:
        """An edit list trims a recording without taking packets out."""
        if not (box := track.find(raw, b"edts", b"elst")):
            return math.inf
        require(1 <= (count := Table.of(raw, box, ">u4").length) <= _MOST_EDITS)
        edits = box.fields(raw, "4x" + count * "Ii4x", "4x" + count * "Qq4x")
        *pause, length, first_ticks = edits
        require(first_ticks >= 0 and pause[1:] in ([], [-1]))
        movie_hz, _ = _clock(raw, movie.get(raw, b"mvhd"))
        return first_ticks + round(length * self.ticks_hz / movie_hz) if length else math.inf

    def pieces(self, raw: RawFile) -> Iterator[tuple[Start, Packets]]:
        start = Cursor() if self._table.sizes.length else self._first_fragment
        while start is not None:
            packets, after = self.read(raw, start)
            yield start, packets
            start = after

    def read(self, raw: RawFile, start: Start) -> tuple[Packets, Start | None]:
        """One piece, and where the next begins. It ends early if the file does."""
        after: Start | None
        if isinstance(start, Cursor):
            packets, after = self._table.read(raw, start)
            after = after or self._first_fragment
        else:
            assert self._fragments
            packets, after = self._fragments.read(raw, start)
        offsets, sizes, ticks = packets
        require(((sizes > 0) & (sizes <= _MOST_PACKET_BYTES) & (offsets >= 0)).all())
        if (is_over := (offsets + sizes > raw.size) | (ticks >= self._stop_ticks)).any():
            return Packets(*(each[: is_over.argmax()] for each in packets)), None
        return packets, after


def stated_length_s(raw: RawFile) -> float:
    ticks_hz, ticks = _clock(raw, movie_box(raw).get(raw, b"mvhd"))
    return ticks / ticks_hz


def _first_sound_track(raw: RawFile, movie: Box) -> Box:
    for track in movie.children(raw, b"trak"):
        if raw.read(track.get(raw, b"mdia", b"hdlr").body + 8, 4) == b"soun":
            return track
    raise UnusualMp4Error


def _clock(raw: RawFile, header: Box) -> tuple[int, int]:
    """The ticks in a second, and in all."""
    ticks_hz, ticks = header.fields(raw, "8xII", "16xIQ")
    require(ticks_hz)
    return ticks_hz, ticks
