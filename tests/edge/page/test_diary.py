"""The stored levels, and the diary and the CSV file that are made from the history."""

import csv
from contextlib import closing
from datetime import datetime
from types import SimpleNamespace

import numpy as np
import pytest
from msgspec.structs import replace

from earmark.delivery.history import History
from earmark.delivery.sinks import ModelClasses, Selection
from earmark.detectors.lesson import Lesson
from earmark.device.level_history import LevelHistory
from earmark.device.levels import LevelSpan
from earmark.errors import SettingError
from earmark.events import LessonMatch
from earmark.web.device.diary import diary
from earmark.web.device.event_table import event_table
from earmark.web.device.events import Filter
from earmark.web.device.marks import MarkChange, Marks
from helpers import CLOCK, queued_event

BOOT_MS = round(1_000 * CLOCK.boot_unix_s)
UNSET_CLOCK = replace(CLOCK, boot_unix_s=100.0, synced=False)


def ms(*times_s):
    return tuple(BOOT_MS + round(1_000 * each) for each in times_s)


class Minutes:
    """In place of an input's levels."""

    def __init__(self):
        self.spans = []

    def keep_spans(self):
        pass

    def take_spans(self, with_unfinished=False):
        taken, self.spans = self.spans, []
        return taken

    def hear(self, from_s, until_s):
        self.spans += [LevelSpan(x, 60, -40, 50, 61) for x in range(from_s, until_s, 60)]


@pytest.fixture
def shed(tmp_path, monkeypatch):
    shed = SimpleNamespace(clock=CLOCK, uptime_s=0.0, porch=Minutes(), yard=Minutes())
    for module in ("delivery.history", "device.level_history"):
        monkeypatch.setattr(f"earmark.{module}.read_clock", lambda: shed.clock)
    monkeypatch.setattr("earmark.device.level_history.uptime_s", lambda: shed.uptime_s)
    monkeypatch.setattr("earmark.web.device.diary.unix_s", lambda: CLOCK.boot_unix_s + 9_000)
    classes = [ModelClasses(name, "general", ("dog", "cat")) for name in ("porch", "yard")]
    with closing(History(tmp_path, 1_200)) as shed.history:
        shed.levels = LevelHistory(shed.history, {"porch": shed.porch, "yard": shed.yard}, classes)
        yield shed


def dog(name, onset_s, offset_s, **fields):
    return replace(queued_event(name, onset_s, offset_s, "dog"), **fields)


def put(shed, *events):
    for each in events:
        shed.history.put(each)
    shed.history.work({})


def work_at(shed, uptime_s):
    shed.uptime_s = uptime_s
    shed.levels.work({})


def written(shed):
    with shed.history.transaction() as database:
        return database.execute("SELECT COUNT(*) FROM levels").fetchone()[0]


def dog_diary(shed, *edges_s, label="dog", input_="", joined_ms=0):
    return diary(shed.history, shed.levels, label, input_, ms(*edges_s), joined_ms)


def test_levels_show_at_once_and_are_written_every_ten_minutes(shed):
    work_at(shed, 0)
    for minute in range(1, 13):
        shed.porch.hear(60 * minute - 60, 60 * minute)
        work_at(shed, 60 * minute)
        assert len(shed.levels.minutes(*ms(0, 9_000), "porch")) == minute
        assert written(shed) == (10 if minute >= 10 else 0)
    shed.levels.close()
    assert written(shed) == 12
    assert shed.levels.minutes(*ms(61, 62), "") == [(*ms(60), 60_000, "porch", -40, 50, 61)]
    assert shed.levels.minutes(*ms(0, 9_000), "yard") == []


def test_levels_are_bounded_and_follow_a_late_clock(shed):
    shed.clock, shed.levels._max_rows = UNSET_CLOCK, 5
    shed.porch.hear(0, 600)
    work_at(shed, 600)
    assert (written(shed), shed.levels.minutes(*ms(0, 600), "")) == (5, [])
    shed.clock = CLOCK
    work_at(shed, 660)
    assert tuple(x.start_ms for x in shed.levels.minutes(*ms(0, 600), "")) == ms(
        *range(300, 600, 60)
    )


def test_levels_wait_out_a_full_disk_and_say_so(shed):
    with shed.history.transaction() as database:
        database.execute("PRAGMA max_page_count = 1")
    shed.porch.hear(0, 60_000)
    work_at(shed, 600)
    assert "levels are not being saved" in shed.levels.backlog.problems[0]
    work_at(shed, 1_200)
    assert (shed.levels.backlog.problems, written(shed)) == ((), 1_000)


def test_a_diary_follows_marks_counts_overlaps_once_and_splits_at_night(shed):
    put(
        shed,
        dog("earlier", -20, 5),
        dog("porch", 90, 110, input="porch", leq_dba=55.0, max_dba=70.0),
        dog("yard", 105, 120, input="yard", leq_dba=60.0, max_dba=66.0),
        dog("false", 130, 140),
        dog("a fox", 141, 145),
        dog("held", 146, 149, lesson_match=LessonMatch("0", (), True)),
        queued_event("a dog", 150, 152, "cat"),
        dog("later", 200, 201),
    )
    changes = {"false": MarkChange("wrong"), "yard": MarkChange("right")}
    changes |= {"a fox": MarkChange("wrong", "fox"), "a dog": MarkChange("wrong", "dog")}
    Marks(shed.history, Lesson()).change(changes)
    made = dog_diary(shed, 0, 100, 200)
    assert [(x.count, x.sounding_ms, x.max_dba) for x in made.totals] == [
        (2, 15_000, 70),
        (1, 22_000, None),
    ]
    _, both, renamed = made.entries
    assert (both.onset_ms, both.offset_ms, both.inputs) == (*ms(90, 120), ["porch", "yard"])
    assert (both.leq_dba, both.max_dba, renamed.onset_ms) == (60, 70, *ms(150))
    assert (made.confirmed, made.marked_wrong, made.held_back) == (2, 1, 1)
    assert (made.complete_since_ms, made.listening_known_since_ms) == (None, None)
    joined = dog_diary(shed, 0, 100, 200, joined_ms=60_000)
    assert [(x.count, x.sounding_ms) for x in joined.entries] == [(1, 25_000), (2, 32_000)]
    assert joined.totals == made.totals
    assert [x.sounding_ms for x in dog_diary(shed, 0, 200, input_="yard").entries] == [15_000]


@pytest.mark.parametrize("seed", range(3))
def test_a_diarys_totals_are_the_seconds_in_which_anything_sounded(shed, seed):
    rng, sounded = np.random.default_rng(seed), np.zeros(1_100, bool)
    for number, (onset, length) in enumerate(rng.integers([0, 1], [1_000, 40], (60, 2)).tolist()):
        shed.history.put(dog(number, onset, onset + length))
        sounded[onset : onset + length] = True
    put(shed)
    totals = dog_diary(shed, *range(100, 1_000, 100)).totals
    assert [x.sounding_ms / 1_000 for x in totals] == list(sounded[100:900].reshape(8, -1).sum(1))


def test_a_diary_says_when_no_input_listened_for_its_class(shed):
    shed.porch.hear(600, 1_200)
    shed.yard.hear(900, 1_800)
    shed.yard.spans.append(LevelSpan(1_800, 60, -140, None, None))  # muted
    shed.yard.hear(2_400, 3_000)
    work_at(shed, 3_000)
    shed.levels.select(Selection([ModelClasses("yard", "general", ("cat",))], (), ()))
    shed.yard.hear(3_000, 3_600)
    made = dog_diary(shed, 0, 1_500, 3_600)
    assert made.not_listening == [ms(1_800, 2_400), ms(3_000, 3_600)]
    assert [x.listened_ms for x in made.totals] == [900_000, 900_000]
    assert (made.listening_known_since_ms, made.was_listened_for) == (*ms(600), True)
    assert dog_diary(shed, 0, 3_600, label="cat").not_listening == [ms(1_800, 2_400)]
    assert dog_diary(shed, 0, 3_600, input_="porch").not_listening == [ms(1_200, 3_600)]
    assert not dog_diary(shed, 0, 3_600, label="drill").was_listened_for


def test_a_diary_owns_up_to_deleted_events_and_to_an_unset_clock(shed, monkeypatch):
    put(shed, dog(0, 0, 1))
    Marks(shed.history, Lesson()).change({"0": MarkChange("right")})
    put(shed, *(dog(number, 2 * number, 2 * number + 1) for number in range(1, 1_210)))
    stale = replace(CLOCK, boot_id="earlier", synced=False)
    put(shed, dog("stale", 5_000, 5_001, clock=stale))
    put(shed, dog("1970", 1, 2, clock=replace(stale, boot_unix_s=0.0)))
    made = dog_diary(shed, 0, 8_000)
    assert (made.complete_since_ms, made.undated) == (*ms(24), 1)
    assert [x.onset_ms for x in made.entries if x.has_unset_clock] == [*ms(5_000)]
    assert dog_diary(shed, 24, 8_000).complete_since_ms is None
    monkeypatch.setattr("earmark.web.device.diary.MAX_ENTRIES", 1_000)
    with pytest.raises(SettingError, match="fewer days"):
        dog_diary(shed, 0, 8_000)


def test_the_csv_has_the_whole_filtered_list_and_no_formula(shed):
    levels = {"level_dbfs": -31.5, "leq_dba": 62.5, "max_dba": 70.0}
    put(shed, *(dog(x, x // 700, 3.25, input="=1+1", **levels) for x in range(1_000)))
    put(shed, queued_event("cat", label="cat"))
    pieces = list(event_table(shed.history, "shed", Filter(label="dog")))
    rows = list(csv.DictReader("".join(pieces).removeprefix("\ufeff").splitlines()))
    assert len(pieces) > 1
    assert sorted(int(row["id"]) for row in rows) == list(range(1_000))
    assert [rows[0][x] for x in ("input", "length_s", *levels)] == [
        *("'=1+1", "2.25", "-31.5", "62.5", "70.0")
    ]
    times = [datetime.fromisoformat(rows[0][name]) for name in ("onset", "local_time")]
    assert [(x.timestamp(), bool(x.tzinfo)) for x in times] == [(CLOCK.boot_unix_s + 1, True)] * 2
