"""A resume journal from before events had scientific names and recordings had private speech."""

import os
from pathlib import Path

from earmark.events import Event
from earmark.survey.journal import Journal
from earmark.survey.work import Item, Outcome

JOURNAL = Path(__file__).parent / "50cfdc5" / "journal" / "events.tsv.resume"


def test_its_recording_counts_as_done(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("a.wav").write_bytes(b"sound")
    os.utime("a.wav", (1e9, 1e9))
    found = Journal(JOURNAL, "job").find(Item(Path("/proc/self/cwd/a.wav"), "a.wav"))
    warnings = ["Warning: a.wav was not closed properly."]
    events = [Event("siren", 1.5, 6.25, 0.75)]
    assert found == Outcome(events, 19.0, "2026-03-02T06:14:07", warnings, rate_hz=16_000)
