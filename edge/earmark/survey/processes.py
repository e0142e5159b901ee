"""A pool of processes in which a crash costs only the task that caused it."""

import multiprocessing
import signal
from collections.abc import Callable, Iterator, Sequence
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from typing import Any

from earmark.errors import EarmarkError


def in_processes(
    function: Callable[[Any], Any], tasks: Sequence[Any], count: int
) -> Iterator[tuple[int, Any]]:
    """Each task's index and result as it finishes. The result of a crash is None."""
    # A fork would inherit the runtime's threads in whatever state they were.
    context, waiting = multiprocessing.get_context("spawn"), list(reversed(range(len(tasks))))
    workers: dict[Connection, BaseProcess] = {}
    busy: dict[Any, int] = {}

    def hire(wanted: int) -> None:
        pipes = [context.Pipe() for _ in range(min(wanted, len(waiting)))]
        for ours, theirs in pipes:
            workers[ours] = context.Process(target=_work, args=[theirs], daemon=True)
            workers[ours].start()
            theirs.close()
        # Only now, since sending waits for a worker to be up, and they should start together.
        for ours, _ in pipes:
            ours.send(function)
            assign(ours)

    def assign(pipe: Connection) -> None:
        if waiting:
            busy[pipe] = waiting.pop()
            pipe.send(tasks[busy[pipe]])

    try:
        hire(count)
        while busy:
            pipe: Any = wait(list(busy))[0]
            index = busy.pop(pipe)
            try:
                result = pipe.recv()
            except (EOFError, ConnectionError):
                result = None
                hire(1)
            else:
                assign(pipe)
            if isinstance(result, EarmarkError):
                raise result
            yield index, result
    finally:
        for pipe, process in workers.items():
            process.terminate()
            process.join()
            pipe.close()


def _work(pipe: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    # So that a half-written clip is removed.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        function = pipe.recv()
        while True:
            task = pipe.recv()
            try:
                pipe.send(function(task))
            except EarmarkError as error:
                pipe.send(error)
    except (EOFError, ConnectionError, KeyboardInterrupt):
        return
