"""A thread for each core, shared by stages that each take their work in order.

With a thread for each stage, one is often put off its core while it holds Python's lock, and all
the others then wait for it. Here the caller is one of the threads: it works instead of waiting.
"""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

_IDLE_S = 0.5  # after which a thread ends


@dataclass(eq=False)
class Task:
    """One call. It is made once those that it comes after are done, even if they failed."""

    call: Callable[[], Any] | None
    after: list["Task"]
    is_done: bool = False
    value: Any = None
    error: BaseException | None = None

    def result(self) -> Any:
        """Of one that is done."""
        if self.error:
            raise self.error
        return self.value


class Workers:
    """The oldest task that is ready goes first."""

    def __init__(self, cores: int) -> None:
        self._spare_threads = cores - 1
        self._waiting: list[Task] = []
        self._changed = threading.Condition()

    def submit(self, call: Callable[[], Any], *after: Task | None) -> Task:
        task = Task(call, [each for each in after if each])
        with self._changed:
            self._waiting.append(task)
            self._changed.notify_all()
            if self._spare_threads:
                self._spare_threads -= 1
                threading.Thread(target=self._work, name="worker", daemon=True).start()
        return task

    def wait(self, wanted: Task) -> Task:
        while not wanted.is_done:
            self._run_next(lambda: wanted.is_done)
        return wanted

    def _work(self) -> None:
        while self._run_next(lambda: False, _IDLE_S):
            pass
        with self._changed:
            self._spare_threads += 1

    def _ready(self) -> Task | None:
        return next((x for x in self._waiting if all(y.is_done for y in x.after)), None)

    def _run_next(self, is_over: Callable[[], bool], timeout_s: float | None = None) -> bool:
        task = None
        try:
            with self._changed:
                self._changed.wait_for(lambda: is_over() or self._ready(), timeout_s)
                if is_over() or not (task := self._ready()):
                    return False
                self._waiting.remove(task)
            assert task.call
            task.value = task.call()
            self._finish(task)
        except BaseException as error:
            # Ctrl-C can land anywhere, and a task that was never done would be waited for for ever.
            if task:
                task.error = error
                self._finish(task)
            if not task or not isinstance(error, Exception):
                raise
        return True

    def _finish(self, task: Task) -> None:
        with self._changed:
            # Otherwise the newest task would keep all earlier ones, and their audio.
            task.call, task.after, task.is_done = None, [], True
            self._changed.notify_all()


@cache
def shared_workers(cores: int) -> Workers:
    return Workers(cores)
