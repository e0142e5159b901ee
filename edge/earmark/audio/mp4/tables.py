"""A track's sample table, which lists its packets unless the file is in fragments."""

from typing import NamedTuple

import numpy as np

from earmark.audio.mp4.boxes import Box, Table, require, unpack
from earmark.audio.raw_file import RawFile

_PIECE_PACKETS = 4_096


class Packets(NamedTuple):
    """Consecutive ones of a track."""

    offsets: np.ndarray
    sizes: np.ndarray
    ticks: np.ndarray


def sums_before(lengths: np.ndarray) -> np.ndarray:
    """Where each begins, if they are laid end to end."""
    return np.asarray(lengths.cumsum() - lengths)


class Cursor(NamedTuple):
    """Where a piece of the table begins. Its times and its chunks are each listed in runs."""

    packet: int = 0
    offset: int = 0  # if it goes on with the chunk before it
    time_run: int = 0
    time_run_packet: int = 0
    time_run_ticks: int = 0
    chunk_run: int = 0
    chunk_run_packet: int = 0


class SampleTable:
    def __init__(self, raw: RawFile, track: Box) -> None:
        box = self.box = track.get(raw, b"mdia", b"minf", b"stbl")
        sizes, long_chunks = box.get(raw, b"stsz"), box.find(raw, b"co64")
        (self._one_size,) = unpack(raw, "I", sizes.body + 4)
        self.sizes = Table.of(raw, sizes, "V0" if self._one_size else ">u4", length_at=8)
        self.chunks = Table.of(
            raw, long_chunks or box.get(raw, b"stco"), ">u8" if long_chunks else ">u4"
        )
        self.time_runs = Table.of(raw, box.get(raw, b"stts"), "(2,)>u4")
        self.chunk_runs = Table.of(raw, box.get(raw, b"stsc"), "(3,)>u4")

    def read(self, raw: RawFile, at: Cursor) -> tuple[Packets, Cursor | None]:
        """One piece, and where the next begins."""
        count = min(_PIECE_PACKETS, self.sizes.length - at.packet)
        numbers, size = at.packet + np.arange(count), self._one_size
        sizes = np.full(count, size) if size else self.sizes.rows(raw, at.packet, count)
        ticks, time_run = self._ticks(raw, at, numbers)
        chunks, places, chunk_run = self.chunks_of(raw, at, numbers)
        starts = self.chunks.rows(raw, chunks[0], chunks[-1] - chunks[0] + 1)[chunks - chunks[0]]
        before, leaders = sums_before(sizes), np.arange(count) - places
        offsets = before + np.where(leaders < 0, at.offset, starts - before[leaders.clip(0)])
        after = Cursor(*map(int, (numbers[-1] + 1, offsets[-1] + sizes[-1], *time_run, *chunk_run)))
        return Packets(offsets, sizes, ticks), after if after.packet < self.sizes.length else None

    def _ticks(
        self, raw: RawFile, at: Cursor, numbers: np.ndarray
    ) -> tuple[np.ndarray, tuple[int, int, int]]:
        lengths, steps = self.time_runs.rows(raw, at.time_run, len(numbers) + 1).T
        runs, firsts = _runs_of(numbers, lengths, at.time_run_packet)
        require(steps.max() < 2**31)  # some writers mean a step back
        starts = at.time_run_ticks + sums_before(lengths * steps)
        ticks, last = starts[runs] + (numbers - firsts[runs]) * steps[runs], runs[-1]
        return ticks, (at.time_run + last, firsts[last], starts[last])

    def chunks_of(
        self, raw: RawFile, at: Cursor, numbers: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, tuple[int, int]]:
        """Each packet's chunk and its place in that, and the last one's run."""
        first_chunks, packets_each, _ = self.chunk_runs.rows(raw, at.chunk_run, len(numbers) + 1).T
        lengths = np.diff(first_chunks, append=self.chunks.length + 1) * packets_each
        runs, firsts = _runs_of(numbers, lengths, at.chunk_run_packet)
        chunks, places = np.divmod(numbers - firsts[runs], packets_each[runs])
        return chunks + first_chunks[runs] - 1, places, (at.chunk_run + runs[-1], firsts[runs[-1]])


def _runs_of(numbers: np.ndarray, lengths: np.ndarray, first: int) -> tuple[np.ndarray, np.ndarray]:
    """The run of each packet, and the first packet of each run."""
    stops = first + lengths.cumsum()
    require(lengths.min() > 0 and numbers[-1] < stops[-1])
    return stops.searchsorted(numbers, "right"), stops - lengths
