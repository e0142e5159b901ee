import csv
import io
import shutil
import sqlite3
import zipfile
from contextlib import closing

import numpy as np
import pytest
from msgspec import UNSET
from msgspec.structs import asdict, replace

from earmark.delivery.history import FILE_NAME, History
from earmark.detectors.lesson import Lesson
from earmark.errors import DeliveryError
from earmark.web.device.activity import activity
from earmark.web.device.download import zipped_marks
from earmark.web.device.events import Filter, latest_events, place_of
from earmark.web.device.marks import MarkChange, Marks
from helpers import CLOCK, ROOT, queued_event

BOOT_MS = round(1_000 * CLOCK.boot_unix_s)


def put(history, *events):
    for each in events:
        history.put(each)
    history.work({})


def listed(history, **wanted):
    return latest_events(history, "shed", Filter(**wanted), 1_000)


def test_an_event_is_its_last_message_and_outlives_a_restart(tmp_path):
    end = replace(queued_event("a", 1.2345, 2.0005), clip="clips/a.flac", input="porch")
    with closing(History(tmp_path, 10)) as history:
        put(history, replace(end, offset_s=None, clip=None), queued_event("b", 5, None))
        assert [each.phase for each in listed(history)] == ["start", "start"]
        put(history, end)
    with closing(History(tmp_path, 10)) as history:
        cut_off, whole = listed(history)
    assert asdict(end.to_message("shed")).items() <= asdict(whole).items()
    assert (cut_off.phase, cut_off.offset) == ("end", cut_off.onset)


def test_a_history_from_before_bearings_and_levels_gains_them_and_keeps_its_format(tmp_path):
    shutil.copy(ROOT / "tests/compatibility/50cfdc5/history" / FILE_NAME, tmp_path)
    where = {"bearing_deg": 0.0, "side": "front", "latitude": 0.0, "longitude": -1.25}
    levels = {"level_dbfs": -20.5, "leq_dba": 70.0, "max_dba": 81.5}
    end = replace(queued_event("a", 1e9, 1e9 + 1), **where, **levels)
    with closing(History(tmp_path, 10)) as history:
        put(history, replace(end, offset_s=None, bearing_deg=270.0, leq_dba=None), end)
        Marks(history, Lesson()).change({"a": MarkChange("right")})
    with closing(History(tmp_path, 10)) as history:
        new, *old = listed(history)
        marks = Marks(history, Lesson())
        download = zipfile.ZipFile(io.BytesIO(b"".join(zipped_marks(marks, marks.all()))))
        with history.transaction() as database:
            assert database.execute("PRAGMA user_version").fetchone() == (1,)
    assert (where | levels).items() <= asdict(new).items()
    assert [(x.label, x.mark, x.side, x.latitude) for x in old] == [
        ("alarm", "wrong", UNSET, UNSET),
        ("horn", "wrong", UNSET, UNSET),
        ("siren", "right", UNSET, UNSET),
    ]
    rows = csv.DictReader(download.read("every-mark.csv").decode("utf-8-sig").splitlines())
    cells = [[row[name] for name in where] for row in rows]
    assert cells == [[""] * 4] * 3 + [["0.0", "front", "0.0", "-1.25"]]


def test_the_quota_spares_marks_and_paging_skips_nothing(tmp_path):
    with closing(History(tmp_path, 10)) as history:
        put(history, queued_event(0))
        Marks(history, Lesson()).change({"0": MarkChange("wrong", "cat")})
        put(history, *(queued_event(number, number // 4) for number in range(1, 31)))
        ids, before = [], ""
        while page := latest_events(history, "shed", Filter(), 3, before):
            ids, before = ids + page, place_of(page[-1])
        assert [int(each.id) for each in ids] == [*range(30, 20, -1), 0]
        assert [each.id for each in listed(history, label="cat")] == ["0"]


def test_a_bar_lists_the_events_that_sounded_in_it(tmp_path):
    with closing(History(tmp_path, 10)) as history:
        spans_s = {"before": (0, 10), "into": (5, 12), "within": (13, 14), "after": (20, 21)}
        put(history, *(queued_event(name, *span) for name, span in spans_s.items()))
        found = listed(history, since_ms=BOOT_MS + 10_000, until_ms=BOOT_MS + 20_000)
    assert [each.id for each in found] == ["within", "into"]


def test_wrong_events_leave_the_chart_and_renamed_ones_move(tmp_path):
    with closing(History(tmp_path, 10)) as history:
        put(history, queued_event("a", 0, 15), queued_event("b", 16, 17), queued_event("c", 18, 20))
        marks = Marks(history, Lesson())
        marks.change({"b": MarkChange("wrong")})
        marks.change({"c": MarkChange("wrong", "cat")})
        edges_ms = [BOOT_MS + 1_000 * each for each in (5, 10, 20)]
        assert activity(history, Filter(), edges_ms) == {"siren": [5, 5], "cat": [0, 2]}


@pytest.mark.parametrize("seed", range(3))
def test_the_kept_sums_follow_every_change(tmp_path, seed):
    rng, edges_ms = np.random.default_rng(seed), range(BOOT_MS, BOOT_MS + 4 * 1_800_000, 1_800_000)
    with closing(History(tmp_path, 30)) as history:
        marks = Marks(history, Lesson())
        for number in range(50):
            onset_s, label = rng.uniform(-500, 6_000), str(rng.choice(["dog", "owl"]))
            end = queued_event(number, onset_s, onset_s + rng.exponential(200), label)
            put(history, replace(end, offset_s=None), replace(end, score=0.8))
            for choice in rng.integers(8, size=2):
                changes = [MarkChange("wrong"), MarkChange("wrong", "cat"), MarkChange("right")]
                marks.change({str(number): changes[choice] if choice < 3 else MarkChange(None)})
        for label in ("", "cat"):
            kept, scanned = (
                activity(history, Filter("all", label, least_score=x), edges_ms) for x in (0, 0.1)
            )
            assert sum(kept["cat"]) > 0
            assert {k: x for k, x in kept.items() if any(x)} == {
                k: pytest.approx(x) for k, x in scanned.items() if any(x)
            }


def test_times_are_corrected_when_the_clock_is_set(tmp_path, monkeypatch):
    unset = replace(CLOCK, boot_unix_s=100.0, synced=False)
    monkeypatch.setattr("earmark.delivery.history.read_clock", lambda: unset)
    with closing(History(tmp_path, 10)) as history:
        put(
            history,
            queued_event("old", clock=replace(unset, boot_id="0")),
            queued_event("new", clock=unset),
        )
        monkeypatch.setattr("earmark.delivery.history.read_clock", lambda: CLOCK)
        history.work({})
        new, old = listed(history)
    assert (new.onset, new.clock_synced) == (queued_event("").to_message("").onset, True)
    assert (old.onset[:4], old.clock_synced) == ("1970", False)


def test_a_full_disk_is_a_problem_until_there_is_room(tmp_path, monkeypatch):
    with closing(History(tmp_path, 1_000)) as history:
        with history.transaction() as database:
            database.execute("PRAGMA max_page_count = 1")
        put(history, *map(queued_event, range(500)))
        assert "full" in history.backlog.problems[0]
        assert history.backlog.events_unsaved == 500
        monkeypatch.setattr("earmark.delivery.history.uptime_s", lambda: float("inf"))
        history.work({})
        assert (history.backlog.problems, len(listed(history))) == ((), 500)
        assert history.backlog.events_unsaved == 0


def test_what_cannot_be_written_is_counted(tmp_path):
    with closing(History(tmp_path, 10_000)) as history:
        for number in range(2_005):
            history.put(queued_event(number))
        with history.transaction() as database:
            database.execute("PRAGMA max_page_count = 1")
    assert (history.backlog.events_lost, history.backlog.events_unsaved) == (5, 2_000)


def test_a_damaged_file_is_set_aside_and_a_newer_one_refused(tmp_path):
    (tmp_path / FILE_NAME).write_bytes(b"x" * 5_000)
    with closing(History(tmp_path, 10)) as history:
        put(history, queued_event("a"))
        assert len(listed(history)) == 1
        assert "was damaged" in history.backlog.problems[0]
    assert [path.stat().st_size for path in tmp_path.glob("history.damaged-*")] == [5_000]
    with closing(sqlite3.connect(tmp_path / FILE_NAME)) as database:
        database.execute("PRAGMA user_version = 2")
    with pytest.raises(DeliveryError, match="Upgrade"):
        History(tmp_path, 10)
