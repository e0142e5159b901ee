import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from earmark.audio.ring import CaptureBuffer, Ring


def counting(start, count):
    return np.arange(start, start + count, dtype=np.float32)[:, None].repeat(2, axis=1)


@pytest.mark.slow
@given(st.integers(1, 20), st.lists(st.integers(0, 50)), st.integers(-5, 99), st.integers(0, 99))
def test_ring_holds_the_newest_frames(capacity, sizes, start, count):
    ring = Ring(capacity, 2)
    for size in sizes:
        ring.write(counting(ring.written, size))
    held = range(max(0, sum(sizes) - capacity), sum(sizes))
    expected = [n for n in range(start, start + count) if n in held]
    assert ring.copy(start, start + count)[:, 1].tolist() == expected


@given(st.integers(1, 20), st.integers(0, 50), st.integers(1, 40), st.integers(0, 50))
def test_a_ring_that_grows_keeps_what_it_held_and_invents_nothing(capacity, before, grown, after):
    ring = Ring(capacity, 2)
    ring.write(counting(0, before))
    ring.grow_to(grown)
    ring.write(counting(before, after))
    oldest = max(0, before - capacity, before + after - max(capacity, grown))
    assert ring.copy(0, 100)[:, 1].tolist() == list(range(oldest, before + after))


@given(st.lists(st.one_of(st.none(), st.integers(1, 70))))
def test_a_slow_reader_loses_the_oldest_audio_and_keeps_its_place(actions):
    buffer, written, position = CaptureBuffer(10, 2, capacity_s=5), 0, 0
    for size in [*actions, None]:
        if size:
            buffer.write(counting(written, size))
            written += size
            continue
        block = buffer.read(0)
        assert block.lost_frames == max(0, written - position - 50)
        position += block.lost_frames
        assert block.frames[:, 0].tolist() == list(range(position, written))
        position = written


def test_an_overflow_is_reported_once():
    buffer = CaptureBuffer(10, 2)
    buffer.write(counting(0, 1), overflowed=True)
    buffer.write(counting(1, 1))
    assert buffer.read(0).overflowed
    buffer.write(counting(2, 1))
    assert not buffer.read(0).overflowed
