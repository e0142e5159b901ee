import contextlib
import os
import shutil
import sqlite3
import tempfile
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace

from earmark.errors import DeliveryError
from earmark.events import LessonMatch
from earmark.outbox import events
from earmark.outbox import outbox as outbox_module
from earmark.outbox.outbox import Outbox
from earmark.outbox.records import Post
from earmark.support.clock import ClockReading
from helpers import CLOCK, queued_event
from rig.chaos import no_room_for
from rig.disk import NoMountError, SmallDisk

# A file as format 1 stores it. Every later release must open this whole.
FORMAT_1 = """
CREATE TABLE messages (sequence INTEGER PRIMARY KEY, notice BLOB NOT NULL);
CREATE TABLE ledger (only INTEGER PRIMARY KEY CHECK (only = 1), contents BLOB NOT NULL);
PRAGMA user_version = 1;
INSERT INTO messages VALUES (7, '{"id":"a","label":"dog","score":0.5,"model":"general",
  "onset_uptime_s":1.0,"offset_uptime_s":2.5,"clip":"clips/a.flac",
  "clock":{"boot_id":"b","boot_unix_s":1800000000.0,"synced":true}}');
INSERT INTO ledger VALUES (1, '{"open_events":{},"synced_boots":{},"lost":3}');
"""


def waiting(outbox):
    found = []
    while len(found) < outbox.events.depth:
        found = [pair for pair in found if pair[0] > outbox.events.done_through]
        found += outbox.events.peek(found[-1][0] if found else 0, 100)
    return [each for _, each in found]


def run_sql(folder, script):
    with contextlib.closing(sqlite3.connect(folder / "outbox.sqlite")) as database:
        database.executescript(script)


@pytest.mark.slow
@settings(max_examples=40)
@given(
    st.lists(st.sampled_from(["put", "put", "put", "acknowledge", "save", "reopen"]), max_size=40)
)
def test_it_is_a_bounded_queue(actions):
    with tempfile.TemporaryDirectory() as folder:
        outbox, expected, lost = Outbox(Path(folder), 5), [], 0
        for number, action in enumerate(actions):
            if action == "put":
                outbox.events.put(queued_event(number))
                lost += len(expected) == 5
                expected = [*expected, queued_event(number)][-5:]
            elif action == "acknowledge" and expected:
                outbox.events.acknowledge(outbox.events.peek(0, 1)[0][0])
                expected.pop(0)
            elif action == "save":
                outbox.save()
            elif action == "reopen":
                outbox.close()
                outbox = Outbox(Path(folder), 5)
            assert (waiting(outbox), outbox.lost) == (expected, lost)
        outbox.close()


def test_format_1_opens_and_a_newer_one_is_left_alone(tmp_path):
    run_sql(tmp_path, FORMAT_1)
    with contextlib.closing(Outbox(tmp_path, 10)) as outbox:
        (message,) = (each.to_message("van") for each in waiting(outbox))
        assert (message.offset, message.clip) == ("2027-01-15T08:00:02.500Z", "clips/a.flac")
        assert outbox.lost == 3
    run_sql(tmp_path, "PRAGMA user_version = 3")
    with pytest.raises(DeliveryError, match="Upgrade"):
        Outbox(tmp_path, 10)
    assert [path.name for path in tmp_path.iterdir()] == ["outbox.sqlite"]


def test_an_event_left_open_is_ended_where_it_was_last_heard(tmp_path):
    with contextlib.closing(Outbox(tmp_path, 10)) as outbox:
        outbox.events.put(queued_event("a", 5, None))
        outbox.events.acknowledge(1)
        outbox.events.extend_open_events({None: 25, "another": 90})
    for _ in range(2):
        with contextlib.closing(Outbox(tmp_path, 10)) as outbox:
            assert waiting(outbox) == [queued_event("a", 5, 25)]


@pytest.mark.parametrize("owed", ["event", "post"])
def test_a_clock_that_is_set_later_corrects_its_own_boot_even_after_a_reboot(
    tmp_path, monkeypatch, owed
):
    unset = ClockReading(CLOCK.boot_id, 0, synced=False)
    early, clocks = queued_event("a", 10, 12.5, clock=unset), [unset]
    monkeypatch.setattr(outbox_module, "read_clock", lambda: clocks[-1])
    with contextlib.closing(Outbox(tmp_path, 10)) as outbox:
        outbox.events.put(early) if owed == "event" else outbox.posts.put("a", Post(early, 10))
        outbox.save()
        clocks.append(CLOCK)
    clocks.append(ClockReading("boot-2", 1.9e9, synced=True))
    with contextlib.closing(Outbox(tmp_path, 10)) as outbox:
        fixed = outbox.with_true_clock(early).to_message("van")
        other = queued_event("b", 10, clock=ClockReading("boot-0", 0, synced=False))
        unfixed = outbox.with_true_clock(other).to_message("van")
    assert (fixed.onset, fixed.offset) == ("2027-01-15T08:00:10.000Z", "2027-01-15T08:00:12.500Z")
    assert fixed.clock_synced
    assert (unfixed.onset, unfixed.clock_synced) == ("1970-01-01T00:00:10.000Z", False)


def test_what_a_lesson_made_of_an_event_is_not_stored(tmp_path):
    heard = replace(queued_event("a"), lesson_match=LessonMatch("0" * 64, (b"private",), False))
    with contextlib.closing(Outbox(tmp_path, 10)) as outbox:
        outbox.events.put(heard)
    assert waiting(Outbox(tmp_path, 10)) == [queued_event("a")]


@pytest.mark.slow
@settings(max_examples=40)
@given(st.lists(st.tuples(st.sampled_from(["put", "remove", "save", "reopen"]), st.integers(0, 3))))
def test_posts_come_back_as_they_were_left(actions):
    with tempfile.TemporaryDirectory() as folder:
        outbox, expected = Outbox(Path(folder), 5), {}
        for time_s, (action, number) in enumerate([*actions, ("reopen", 0)]):
            if action in ("put", "remove"):
                expected.pop(key := str(number), None)
                outbox.posts.remove(key)
            if action == "put":
                expected[key] = Post(queued_event(key, offset_s=None), time_s)
                outbox.posts.put(key, expected[key])
            elif action == "save":
                outbox.save()
            elif action == "reopen":
                outbox.close()
                outbox = Outbox(Path(folder), 5)
            assert list(outbox.posts.by_id.items()) == list(expected.items())
        outbox.close()


@pytest.fixture
def crowded(tmp_path):
    """An outbox on a full disk, with more copies than its reserve may hold."""
    with contextlib.ExitStack() as stack:
        try:
            disk = stack.enter_context(SmallDisk(tmp_path / "disk", 40))
        except NoMountError:
            pytest.skip("Mounting a small disk needs root")
        outbox = stack.enter_context(contextlib.closing(Outbox(disk.folder, 200_000)))
        outbox.copies.note_collector()
        disk.fill()
        for number in range(12_000):
            outbox.copies.add(f"{number:032x}", False, bytes(300))
            if number % 10 == 9:
                outbox.events.put(queued_event(number))
                outbox.events.acknowledge(outbox.events.done_through + 1)
                outbox.save()
        assert 2_000 < outbox.copies.count < 8_000
        yield outbox, disk


@pytest.mark.slow
@pytest.mark.parametrize("confirmed", [0, 320])
def test_copies_leave_room_for_3000_messages_on_a_full_disk(crowded, confirmed):
    outbox, disk = crowded
    outbox.copies.confirm(outbox.copies.oldest(confirmed))
    for number in range(3_000):
        outbox.events.put(queued_event(f"{number:032x}"))
        if number % 10 == 9:
            outbox.save()
            assert (outbox.problem, outbox.events.unsaved) == (None, 0)
    disk.free()
    outbox.close()
    assert outbox.copies.count == 12_000 - confirmed


def test_copies_that_were_only_in_memory_are_counted_by_the_next_run(crowded, tmp_path):
    outbox, disk = crowded
    for path in disk.folder.glob("outbox.*"):  # as a power cut would leave it
        shutil.copy(path, tmp_path)
    with contextlib.closing(Outbox(tmp_path, 200_000)) as again:
        assert again.lost - again.lost_before == 12_000 - outbox.copies.count
    assert Outbox(tmp_path, 200_000).lost == again.lost


def test_a_record_that_cannot_be_read_costs_no_other(tmp_path):
    with contextlib.closing(Outbox(tmp_path, 10)) as outbox:
        for name in "abc":
            outbox.posts.put(name, Post(queued_event(name), 0))
    run_sql(tmp_path, "UPDATE posts SET record = '{' WHERE id = 'b'")
    for lost in (1, 0):
        with contextlib.closing(Outbox(tmp_path, 10)) as outbox:
            assert (list(outbox.posts.by_id), outbox.posts.lost) == (["a", "c"], lost)


def test_a_damaged_ledger_is_counted_since_it_may_have_held_an_end(tmp_path):
    with contextlib.closing(Outbox(tmp_path, 10)) as outbox:
        outbox.events.put(start := queued_event("a", offset_s=None))
    run_sql(tmp_path, "UPDATE ledger SET contents = '{'")
    with contextlib.closing(Outbox(tmp_path, 10)) as outbox:
        assert (waiting(outbox), outbox.lost) == ([start], 1)


@pytest.mark.parametrize("stored", [0, 2])
def test_it_opens_on_a_disk_that_is_already_full(tmp_path, monkeypatch, stored):
    monkeypatch.setattr(outbox_module._log, "disabled", True)
    with contextlib.closing(Outbox(tmp_path, 10)) as outbox:
        for number in range(stored):
            outbox.events.put(queued_event(number))
    with no_room_for(os.getpid()):
        outbox = Outbox(tmp_path, 10)
        outbox.events.put(queued_event(stored))
        outbox.save()
    outbox.close()
    assert waiting(Outbox(tmp_path, 10)) == [queued_event(number) for number in range(stored + 1)]


def test_a_full_disk_delays_saving_and_bounds_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(events, "MAX_UNSAVED", 2)
    monkeypatch.setattr(outbox_module._log, "disabled", True)
    monkeypatch.setattr(events._log, "disabled", True)
    outbox = Outbox(tmp_path, 10)
    kept = [queued_event("a", 1, None), queued_event("b"), queued_event("a")]
    with no_room_for(os.getpid()):
        for each in (*kept[:2], queued_event("dropped", 1, None), kept[2]):
            outbox.events.put(each)
            outbox.save()
        meanwhile = (bool(outbox.problem), waiting(outbox), outbox.lost)
    assert meanwhile == (True, kept, 1)
    outbox.close()
    assert waiting(Outbox(tmp_path, 10)) == kept


@pytest.mark.parametrize(("text", "least_rescued"), [(b"SQLite", 0), (b'"500"', 950)])
def test_a_damaged_file_is_set_aside_and_what_can_be_read_is_kept(tmp_path, text, least_rescued):
    with contextlib.closing(Outbox(tmp_path, 2_000)) as outbox:
        for number in range(1_000):
            outbox.events.put(queued_event(number))
    with (tmp_path / "outbox.sqlite").open("r+b") as file:
        file.seek(file.read().index(text) // 4_096 * 4_096)
        file.write(b"\xaa" * 4_096)
    with contextlib.closing(Outbox(tmp_path, 2_000)) as outbox:
        outbox.events.put(queued_event(1_000))
        numbers = [int(each.id) for each in waiting(outbox)]
    assert outbox.lost == (1_001 - len(numbers) if least_rescued else 1)
    assert numbers == sorted(set(numbers))
    assert least_rescued < len(numbers) <= 1_000
    assert numbers[-1] == 1_000
    assert len(list(tmp_path.glob("outbox.damaged-*.sqlite"))) == 1
