"""The packets of an MP4 that was written in fragments, each with an index of its own."""

import struct
from collections.abc import Iterator

import numpy as np

from earmark.audio.mp4.boxes import Box, boxes, require, unpack
from earmark.audio.mp4.tables import Packets, sums_before
from earmark.audio.raw_file import RawFile

_PIECE_PACKETS, _MOST_RUN_PACKETS = 512, 2**20
# A flag says whether its field is there. These are in the order of the fields.
_HEADER_FIELDS = {"base": (1, "Q"), "coding": (2, "I"), "ticks": (8, "I"), "size": (16, "I")}
_RUN_FIELDS = {"offset": (1, "i"), "first_flags": (4, "I")}
_PACKET_FLAGS = {"ticks": 0x100, "size": 0x200, "flags": 0x400, "lag": 0x800}
_BASE_IS_FRAGMENT = 0x20000


class Fragments:
    """Of one track. `extends` is the movie's box of defaults."""

    def __init__(self, raw: RawFile, extends: Box, track_id: int) -> None:
        self._track_id, self._defaults = track_id, {"ticks": 0, "size": 0}
        for box in extends.children(raw, b"trex"):
            number, _, ticks, size = unpack(raw, "4I", box.body + 4)
            if number == track_id:
                self._defaults = {"ticks": ticks, "size": size}

    def read(self, raw: RawFile, start: int) -> tuple[Packets, int | None]:
        """One piece, from the box at that byte on, and where the next begins."""
        runs, count, after = [Packets(*np.zeros((3, 0), np.int64))], 0, None
        for box in boxes(raw, start, raw.size):
            require(box.kind != b"moov")  # another recording was joined on
            if box.kind != b"moof" or box.stop > raw.size:
                continue
            if count >= _PIECE_PACKETS:
                after = box.start
                break
            for run in self._runs(raw, box):
                runs.append(run)
                count += len(run.sizes)
        return Packets(*map(np.concatenate, zip(*runs, strict=True))), after

    def _runs(self, raw: RawFile, fragment: Box) -> Iterator[Packets]:
        for number, track in enumerate(fragment.children(raw, b"traf")):
            flags, track_id, own, _ = _header(raw, track.get(raw, b"tfhd"), _HEADER_FIELDS)
            if track_id != self._track_id:
                continue
            require("base" in own or flags & _BASE_IS_FRAGMENT or not number)
            offset = base = own.get("base", fragment.start)
            (ticks,) = track.get(raw, b"tfdt").fields(raw, "I", "Q")
            require(ticks < 2**62 and base <= raw.size)
            for run in track.children(raw, b"trun"):
                flags, count, fields, rows_at = _header(raw, run, _RUN_FIELDS)
                names = [name for name, flag in _PACKET_FLAGS.items() if flags & flag]
                require(count <= _MOST_RUN_PACKETS)
                content = raw.read(rows_at, size := 4 * count * len(names))
                require(len(content) == size)
                rows = np.frombuffer(content, ">u4").reshape(count, len(names)).astype(np.int64)
                columns = self._defaults | own | dict(zip(names, rows.T, strict=True))
                sizes, steps = (np.full(count, columns[x], np.int64) for x in ("size", "ticks"))
                offset = base + fields["offset"] if "offset" in fields else offset
                yield Packets(offset + sums_before(sizes), sizes, ticks + sums_before(steps))
                offset, ticks = offset + int(sizes.sum()), ticks + int(steps.sum())


def _header(
    raw: RawFile, box: Box, fields: dict[str, tuple[int, str]]
) -> tuple[int, int, dict[str, int], int]:
    """Its flags, the number that follows them, the fields that it has, and where they end."""
    flags, number = unpack(raw, "II", box.body)
    layouts = {name: layout for name, (flag, layout) in fields.items() if flags & flag}
    values = unpack(raw, layout := "".join(layouts.values()), box.body + 8)
    stop = box.body + 8 + struct.calcsize(f">{layout}")
    return flags, number, dict(zip(layouts, values, strict=True)), stop
