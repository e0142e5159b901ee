"""Runs a separator over audio of any length, in overlapping chunks."""

from collections.abc import Callable, Iterable, Iterator
from itertools import groupby, islice

import numpy as np

from earmark.support.arrays import Floats


def in_chunks(
    blocks: Iterable[Floats],
    separate: Callable[[Floats], Floats],
    chunk_frames: int,
    overlap_frames: int,
    batch: int = 1,
) -> Iterator[Floats]:
    """From (frames, channels) blocks to (stems, frames, channels) ones.

    `separate` takes (rows, frames) to (rows, stems, frames).
    """
    # The two fades add up to 1, so stems that add up to the input still do.
    rise = np.sin(np.linspace(0, np.pi / 2, overlap_frames, dtype=np.float32))[:, None] ** 2
    tail = None
    for _, alike in groupby(_chunks(blocks, chunk_frames, overlap_frames), len):
        while chunks := list(islice(alike, batch)):
            rows = separate(np.concatenate([chunk.T for chunk in chunks]))
            for channels in np.split(rows, len(chunks)):
                stems = channels.transpose(1, 2, 0).copy()
                if tail is not None:
                    stems[:, :overlap_frames] = tail + rise * (stems[:, :overlap_frames] - tail)
                yield stems[:, :-overlap_frames]
                tail = stems[:, -overlap_frames:]
    if tail is not None:
        yield tail


def _chunks(blocks: Iterable[Floats], chunk_frames: int, overlap_frames: int) -> Iterator[Floats]:
    """The last may be half as long again, so that it is never too short to have any context."""
    pieces, count = [], 0
    for block in blocks:
        pieces.append(block)
        count += len(block)
        while count >= 1.5 * chunk_frames:
            held = np.concatenate(pieces)
            yield held[:chunk_frames]
            pieces = [held[chunk_frames - overlap_frames :]]
            count = len(pieces[0])
    if count:
        yield np.concatenate(pieces)
