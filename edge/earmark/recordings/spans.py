"""Parts of a recording, taken in one pass and flat memory."""

from collections.abc import Iterator, Sequence
from contextlib import closing

import numpy as np

from earmark.audio.signal_check import CheckedSource
from earmark.audio.source import Source
from earmark.recordings.file import FileSource
from earmark.recordings.wav import ChunkedSource
from earmark.support.arrays import Floats


def stated_frames(source: Source) -> int:
    """It may be wrong for a compressed file. 0 if there is none."""
    if isinstance(source, CheckedSource):
        return stated_frames(source.inner)
    if isinstance(source, ChunkedSource):
        return source.frames
    return source.stated_frames if isinstance(source, FileSource) else 0


def stream_spans(
    source: Source, spans_s: Sequence[tuple[float, float]]
) -> Iterator[tuple[int, Floats, bool]]:
    """Each span's index, its next (frames, channels), and whether they are its last.

    A span that begins beyond the audio gives nothing. Closes the source.
    """
    rate_hz = source.rate_hz
    spans = [(round(a * rate_hz), round(b * rate_hz), i) for i, (a, b) in enumerate(spans_s)]
    waiting, begun = sorted(spans, reverse=True), []
    position, nothing = 0, np.zeros((0, 1), np.float32)
    with closing(source):
        for block in source.blocks():
            end, nothing = position + len(block.frames), block.frames[:0]
            while waiting and waiting[-1][0] < end:
                begun.append(waiting.pop())
            for start, stop, index in begun:
                yield index, block.frames[max(0, start - position) : stop - position], stop <= end
            position, begun = end, [span for span in begun if span[1] > end]
            if not (waiting or begun):
                break
    for _, _, index in begun:
        yield index, nothing, True


def cut_spans(
    source: Source, spans_s: Sequence[tuple[float, float]]
) -> Iterator[tuple[int, Floats]]:
    """Each span's index and all its frames, as soon as it ends."""
    pieces: dict[int, list[Floats]] = {}
    for index, frames, is_last in stream_spans(source, spans_s):
        pieces.setdefault(index, []).append(frames)
        if is_last:
            yield index, np.concatenate(pieces.pop(index))
