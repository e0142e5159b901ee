"""The history, marked clips and lesson that `general` of commit 50cfdc5 left.

It heard the demo's sounds. The siren was marked right and the horn wrong. The alarm, which got no
clip, was renamed `oven`. The download held the same two clips, so they are stored once.
"""

import shutil
from pathlib import Path

import pytest

from helpers import earmark, table_events
from rig.device import Device
from rig.page import Page
from rig.waiting import wait_for

STORED = Path(__file__).parent / "50cfdc5"
MODELS = pytest.mark.parametrize("model", ["general", "general-lite"])


@MODELS
def test_its_marks_teach_todays_models(tmp_path, released_scene, model):
    state = shutil.copytree(STORED / "history", tmp_path / "state")
    with Device("--input=-", "--web=0", "--state-dir", state, "--model", model) as device:
        page = Page(device)
        stored = page.ended_events(3)
        assert [(x["label"], x["score"], x["mark"], x.get("true_label")) for x in stored] == [
            ("siren", 0.996, "right", None),
            ("horn", 0.992, "wrong", None),
            ("alarm", 0.996, "wrong", "oven"),
        ]
        assert page.read(f"clips/{stored[1]['id']}.flac").startswith(b"fLaC")
        wait_for(lambda: not page.ask("api/marks")["waiting"], "the marks to be worked out", 60)
        summary = page.ask("api/marks")
        assert (summary["teaching"], summary["lost"]) == (2, 1)
        device.feed(released_scene)
        assert [x["label"] for x in page.ended_events(7) if x.get("held_back")] == ["horn"]


@MODELS
def test_its_download_teaches_detect(tmp_path, released_wav, model):
    marks = shutil.copytree(STORED / "history/marks", tmp_path / "marks")
    shutil.copytree(STORED / "lesson", marks, dirs_exist_ok=True)
    result = earmark("detect", released_wav, "--model", model, "--lesson", marks)
    assert "cannot learn from: 1." in result.stderr
    found = {event.label for event in table_events(result.stdout)}
    assert found == {"siren", "alarm", "smoke_alarm"}
