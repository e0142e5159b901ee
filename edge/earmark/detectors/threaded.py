"""Shares one long recording between cores.

Each stage takes the audio in order, on any free core, so the scores are those of one thread.
Cutting the recording up would not give that: decoders, the resampler and the second stage remember.
"""

from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from earmark.detectors.scorer import Scorer
from earmark.inference.card import ModelCard
from earmark.inference.network import Network
from earmark.inference.revising import RevisedNetwork
from earmark.support.arrays import Floats, Int8s
from earmark.support.workers import Task, shared_workers

# Handing over a smaller batch costs more than it saves. These also bound the memory.
_BATCH_SAMPLES, _BATCHES_UNDER_WAY = 400_000, 8
# Once glibc has freed a block this large, it keeps twice as much for reuse: see mallopt(3).
# Otherwise it gives each batch's pages back, and they all fault in again.
_LARGE_BLOCK_BYTES = 2**24


class ThreadedScorer(Scorer):
    """Its scores trail the samples by a few batches, until `finish`."""

    def __init__(
        self, card: ModelCard, network: Network, step_shape: tuple[int, ...], cores: int
    ) -> None:
        super().__init__(card, network, step_shape, frames_by_step=True)
        self._stages: list[Callable[[Any], Any]] = [self._transform, self._run_first]
        self._first = network
        if isinstance(network, RevisedNetwork):
            self._first = network.first
            self._stages.append(lambda calls: [(x, network.revise(x, y)) for x, y in calls])
        np.empty(_LARGE_BLOCK_BYTES, np.uint8)
        self._workers = shared_workers(cores)
        self._latest: list[Task | None] = [None for _ in self._stages]
        self._waiting: list[Floats] = []
        self._under_way: deque[Task] = deque()

    def _transform(self, pieces: list[Floats]) -> list[Int8s]:
        return [window for samples in pieces for window in self._windows_of(samples)]

    def _run_first(self, windows: list[Int8s]) -> list[tuple[Int8s, Int8s]]:
        return [(window, self._first.run(window)) for window in windows]

    def push(self, samples: Floats) -> Int8s:
        self._note(samples)
        self._waiting.append(samples.copy())  # the caller may use its buffer again
        if sum(map(len, self._waiting)) >= _BATCH_SAMPLES:
            self._hand_over()
        return self._collect(_BATCHES_UNDER_WAY)

    def finish(self) -> Int8s:
        try:
            self._hand_over()
            return np.concatenate([self._collect(0), super().finish()])
        except BaseException:
            for task in filter(None, self._latest):
                self._workers.wait(task)
            self._under_way.clear()
            self.restart()
            raise

    def _hand_over(self) -> None:
        if self._waiting:
            batch = Task(None, [], True, self._waiting)
            for index, stage in enumerate(self._stages):
                call = partial(_after, batch, stage)
                batch = self._latest[index] = self._workers.submit(call, batch, self._latest[index])
            self._waiting = []
            self._under_way.append(batch)

    def _collect(self, batches_left: int) -> Int8s:
        outputs = []
        while len(self._under_way) > batches_left:
            oldest = self._workers.wait(self._under_way.popleft())
            outputs += [scores for _, scores in oldest.result()]
        return self._joined([*map(self._steps_of, outputs)])


def _after(earlier: Task, stage: Callable[[Any], Any]) -> Any:
    return stage(earlier.result())
