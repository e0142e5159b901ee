"""What the installer carries back to an earlier release's formats."""

import json
import shutil
import sqlite3
from contextlib import closing

import pytest
from msgspec.structs import replace

from earmark.outbox.outbox import Outbox
from earmark_host.fleet.database import Database
from earmark_installer import stores
from helpers import ROOT

COMPATIBILITY = ROOT / "tests/compatibility"


def waiting_in(folder):
    outbox = Outbox(folder, 1000)
    waiting = [event for _, event in outbox.events.peek(0, 1000)]
    outbox.close()
    return waiting


@pytest.mark.parametrize("is_trusted", [False, True])
def test_a_real_outbox_goes_back_to_its_earlier_format_with_what_was_added(tmp_path, is_trusted):
    state = shutil.copytree(COMPATIBILITY / "50cfdc5/delivery", tmp_path / "state")
    stores.save(state, "old")
    outbox = Outbox(state, 1000)
    (number, first), *_ = outbox.events.peek(0, 1)
    outbox.events.acknowledge(number)
    outbox.events.put(added := replace(first, id="b" * 32))
    outbox.close()
    waiting = waiting_in(shutil.copytree(state, tmp_path / "ahead"))
    if is_trusted:
        stores.empty(state, "old")
    assert stores.restore(state, "old", "new", is_trusted) == []
    with closing(sqlite3.connect(state / "outbox.sqlite")) as database:
        assert database.execute("PRAGMA user_version").fetchone() == (1,)
    assert (state / "unconfirmed.sqlite").exists()
    assert added in waiting
    assert waiting_in(state) == (waiting if is_trusted else [first, *waiting])


def test_a_fleets_database_goes_back_with_the_events_stored_since(tmp_path):
    shutil.copyfile(COMPATIBILITY / "50cfdc5/fleet/fleet.db", tmp_path / "fleet.db")
    (tmp_path / "state.json").write_text('{"format_version": 1}')
    (tmp_path / "losses.json").write_text('{"format_version": 1}')

    def look():
        with closing(sqlite3.connect(tmp_path / "fleet.db")) as database:
            queries = ("SELECT version FROM earmark_fleet", "SELECT count(*) FROM events")
            return [row for query in queries for (row,) in database.execute(query)]

    version, count = look()
    stores.save(tmp_path, "old")
    Database(f"sqlite:///{tmp_path}/fleet.db", writer=True).close()
    with closing(sqlite3.connect(tmp_path / "fleet.db")) as database, database:
        database.execute(
            """INSERT INTO events (device, id, label, score, onset_ms, model, clock_synced,
            received_ms) VALUES ('van', 'late', 'siren', 1, 0, 'general', 1, 0)"""
        )
    (tmp_path / "state.json").write_text('{"format_version": 2}')
    (tmp_path / "losses.json").write_text('{"format_version": 1, "events": 3}')
    assert look()[0] > version
    assert stores.restore(tmp_path, "old", "new", False) == []
    assert look() == [version, count + 1]
    assert json.loads((tmp_path / "state.json").read_text()) == {"format_version": 1}
    assert json.loads((tmp_path / "losses.json").read_text())["events"] == 3
