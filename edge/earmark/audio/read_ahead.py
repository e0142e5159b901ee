"""Decodes a recording on another core while its earlier audio is being heard."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context

from earmark.audio.source import Block, Source

# With less in hand, the reader would stand idle while a detector takes its own batch.
_BATCH_VALUES = 2**21


class ReadAhead:
    """The same blocks as its source's, and then the same error."""

    def __init__(self, source: Source) -> None:
        self._source, self._thread = source, ThreadPoolExecutor(1, "reader")
        self.name, self.rate_hz, self.live = source.name, source.rate_hz, source.live

    def blocks(self) -> Iterator[Block]:
        # The context says where warnings are held.
        blocks, run = self._source.blocks(), copy_context().run
        batch: list[Block] = []
        coming = self._thread.submit(run, _fill, batch, blocks)
        while not coming.exception() and batch:
            ready, batch = batch, []
            coming = self._thread.submit(run, _fill, batch, blocks)
            yield from ready
        yield from batch
        coming.result()

    def close(self) -> None:
        self._thread.shutdown()
        self._source.close()


def _fill(batch: list[Block], blocks: Iterator[Block]) -> None:
    values = 0
    while values < _BATCH_VALUES and (block := next(blocks, None)):
        batch.append(block)
        values += block.frames.size
