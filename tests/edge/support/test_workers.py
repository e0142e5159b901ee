import threading
import time
import weakref
from functools import partial

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from earmark.support.workers import Workers
from rig.waiting import wait_for


@settings(max_examples=25)
@given(st.integers(1, 4), st.lists(st.integers(0, 2), max_size=30))
def test_each_stage_keeps_its_order_on_no_more_threads_than_cores(cores, stages):
    workers, latest, done, threads = Workers(cores), {}, [], set()

    def call(number):
        threads.add(threading.current_thread())
        time.sleep(number % 3 / 5_000)
        done.append(number)

    for number, stage in enumerate(stages):
        latest[stage] = workers.submit(partial(call, number), latest.get(stage))
    for task in latest.values():
        workers.wait(task).result()
    assert sorted(done, key=stages.__getitem__) == sorted(
        range(len(stages)), key=stages.__getitem__
    )
    assert len(threads) <= cores


def test_the_caller_works_beside_a_thread_that_ends_when_idle_and_comes_back():
    workers, both = Workers(2), threading.Barrier(2, timeout=10)

    def meet():
        both.wait()
        return threading.current_thread()

    for _ in range(2):
        tasks = [workers.submit(meet) for _ in range(2)]
        (other,) = {workers.wait(x).result() for x in tasks} - {threading.current_thread()}
        wait_for(lambda: not other.is_alive(), "the thread to end")  # noqa: B023


def test_a_failure_is_kept_for_its_own_task():
    workers = Workers(2)
    failed = workers.submit(lambda: 1 / 0)
    assert workers.wait(workers.submit(lambda: 7, failed)).result() == 7
    with pytest.raises(ZeroDivisionError):
        failed.result()


def test_ctrl_c_comes_through_at_once_and_leaves_nothing_to_wait_for():
    def interrupt():
        raise KeyboardInterrupt

    workers = Workers(1)
    later = workers.submit(lambda: 7, workers.submit(interrupt))
    with pytest.raises(KeyboardInterrupt):
        workers.wait(later)
    assert workers.wait(later).result() == 7


def test_a_task_that_is_done_keeps_no_earlier_result():
    workers = Workers(1)
    task = workers.wait(workers.submit(lambda: np.zeros(9)))
    earlier = weakref.ref(task.value)
    task = workers.wait(workers.submit(partial(len, task.value), task))
    assert earlier() is None
