"""Decodes a recording on another core while its earlier audio is being heard.

Every kind of model gains from this. Only YOHO also spreads its spectrogram and stages over cores,
and not with a lesson or an `early_interval_s`. A windowed classifier shares each window instead.
"""

from collections.abc import Iterator
from contextvars import copy_context
from functools import partial

from earmark.audio.source import Block, Source
from earmark.support.workers import Task, shared_workers

# With less in hand, the reader would stand idle while a detector takes its own batch.
_BATCH_VALUES = 2**21


class ReadAhead:
    """The same blocks as its source's, and then the same error."""

    def __init__(self, source: Source, cores: int = 2) -> None:
        self._source, self._workers = source, shared_workers(cores)
        self._coming: Task | None = None
        self.name, self.rate_hz, self.live = source.name, source.rate_hz, source.live

    def blocks(self) -> Iterator[Block]:
        # The context says where warnings are held.
        blocks, run = self._source.blocks(), copy_context().run
        batch: list[Block] = []
        self._coming = self._workers.submit(partial(run, _fill, batch, blocks))
        while not self._workers.wait(self._coming).error and batch:
            ready, batch = batch, []
            self._coming = self._workers.submit(partial(run, _fill, batch, blocks))
            yield from ready
        yield from batch
        self._coming.result()

    def close(self) -> None:
        if self._coming:
            self._workers.wait(self._coming)
        self._source.close()


def _fill(batch: list[Block], blocks: Iterator[Block]) -> None:
    values = 0
    while values < _BATCH_VALUES and (block := next(blocks, None)):
        batch.append(block)
        values += block.frames.size
