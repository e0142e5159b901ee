"""The stores that format 1 kept beside the outbox move into it, whenever the power fails."""

import os
import shutil
import sqlite3
from contextlib import closing
from itertools import count
from pathlib import Path

import pytest

from earmark.outbox import outbox as outbox_module
from earmark.outbox.file import OutboxFile
from earmark.outbox.outbox import Outbox
from helpers import ROOT
from rig.chaos import no_room_for

POSTS = """
CREATE TABLE posts (id TEXT NOT NULL UNIQUE, post BLOB NOT NULL);
PRAGMA user_version = 1;
INSERT INTO posts VALUES ('p', '{"queued_uptime_s":2.0,"start":{"id":"p","label":"dog","score":0.5,
  "model":"general","onset_uptime_s":1.0,"offset_uptime_s":null,
  "clock":{"boot_id":"b","boot_unix_s":1800000000.0,"synced":true}}}');
"""
OLD_FILES = {"posts.sqlite", "unconfirmed.sqlite", "outgoing", "unconfirmed-clips"}
WHOLE = (10, 2, 3, ["p"], [("waiting", "horn", None), ("sent", "dog", "porch")])


def run_sql(path, script):
    with closing(sqlite3.connect(path)) as database:
        database.executescript(script)


def old_state(folder):
    """What 50cfdc5 wrote, with a post and a clip that has reached the broker."""
    source = ROOT / "tests/compatibility/50cfdc5/delivery"
    shutil.copytree(source, folder, copy_function=shutil.copy)
    run_sql(folder / "posts.sqlite", POSTS)
    (folder / "unconfirmed-clips").mkdir()
    header = '{"schema":1,"id":"c","label":"dog","input":"porch"}'
    (folder / "unconfirmed-clips/20261229T235629Z_porch_dog_c.sent").write_text(header)
    return folder


def contents(folder):
    with closing(Outbox(folder, 100)) as outbox:
        clips = [x for stage in ("waiting", "sent") for x in outbox.clips.oldest(stage, 9)]
        counts = (outbox.events.depth, outbox.lost, len(outbox.copies.oldest(99)))
        return *counts, list(outbox.posts.by_id), [(x.stage, x.label, x.input) for x in clips]


def left_in(folder):
    return OLD_FILES & {path.name for path in folder.iterdir()}


def test_everything_moves_and_the_old_files_go(tmp_path):
    state = old_state(tmp_path / "state")
    assert contents(state) == contents(state) == WHOLE
    assert not left_in(state)


def test_a_power_cut_at_any_step_loses_and_doubles_nothing(tmp_path, monkeypatch):
    """A copy of the folder is taken before each commit and each deletion."""
    state, numbers = old_state(tmp_path / "state"), count()

    def after_a_copy(step):
        def run(*arguments, **options):
            shutil.copytree(state, tmp_path / f"cut-{next(numbers)}")
            return step(*arguments, **options)

        return run

    with monkeypatch.context() as patch:
        for owner, name in ((Path, "unlink"), (Path, "rmdir"), (OutboxFile, "transaction")):
            patch.setattr(owner, name, after_a_copy(getattr(owner, name)))
        contents(state)
    assert len(cuts := list(tmp_path.glob("cut-*"))) >= 6
    assert [contents(folder) for folder in cuts] == [WHOLE] * len(cuts)


def test_a_full_disk_only_postpones_the_move(tmp_path, monkeypatch):
    monkeypatch.setattr(outbox_module._log, "disabled", True)
    state = old_state(tmp_path / "state")
    with no_room_for(os.getpid()):
        outbox = Outbox(state, 100)
        meanwhile = (outbox.events.depth, list(outbox.posts.by_id), outbox.clips.unsaved)
        outbox.close()
    assert (meanwhile, left_in(state)) == ((10, ["p"], 0), OLD_FILES)
    assert contents(state) == WHOLE


@pytest.mark.parametrize("heard", [None, 3])
def test_old_copies_come_before_new_ones_and_know_of_their_collector(tmp_path, heard):
    state = old_state(tmp_path / "state")
    with closing(sqlite3.connect(state / "unconfirmed.sqlite")) as database, database:
        numbers, ids = zip(
            *database.execute("SELECT number, id FROM copies ORDER BY 1"), strict=True
        )
        database.execute("DELETE FROM collector")
        if heard:
            database.execute("INSERT INTO collector VALUES (?)", [numbers[-1]])
    with closing(Outbox(state, 100)) as outbox:
        outbox.copies.add("new", False, b"{}")
        outbox.save()
        copies = outbox.copies.oldest(9)
    assert [copy.id for copy in copies] == [*ids, "new"]
    assert [copy.had_collector for copy in copies] == [False, False, bool(heard), bool(heard)]


def test_a_damaged_old_file_is_set_aside_and_stops_nothing(tmp_path):
    state = old_state(tmp_path / "state")
    (state / "unconfirmed.sqlite").write_bytes(b"rubbish" * 999)
    assert contents(state) == (*WHOLE[:2], 0, *WHOLE[3:])
    assert len(list(state.glob("unconfirmed.damaged-*"))) == 1
