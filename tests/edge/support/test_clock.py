import time

import pytest

from earmark.support import clock


def test_every_reading_dates_an_event_alike():
    assert len({clock.read_clock().boot_unix_s for _ in range(1_000)}) == 1


@pytest.mark.parametrize("held_before", [False, True])
def test_a_thread_that_is_held_up_while_it_reads_gets_the_same(held_before, monkeypatch):
    first, true_time = clock.read_clock(), time.time

    def held_up():
        time.sleep(0.1 * held_before)
        now = true_time()
        time.sleep(0.1 * (not held_before))
        return now

    monkeypatch.setattr(time, "time", held_up)
    assert clock.read_clock().boot_unix_s == first.boot_unix_s


@pytest.mark.parametrize("step_s", [-3_600, -0.128, 0.128, 3_600])
def test_a_clock_that_is_set_is_followed_at_once(step_s, monkeypatch):
    first, true_time = clock.read_clock(), time.time
    monkeypatch.setattr(time, "time", lambda: true_time() + step_s)
    assert clock.read_clock().boot_unix_s - first.boot_unix_s == pytest.approx(step_s, abs=0.05)
