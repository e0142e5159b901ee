"""A backup of a device that is running, put to use by another."""

import pytest

from earmark.cli import earmark
from earmark.errors import DeliveryError
from helpers import invoke
from rig.device import Device
from rig.page import Page
from rig.waiting import wait_for

pytestmark = pytest.mark.slow


def test_its_history_settings_and_lesson_carry_over_even_to_another_model(tmp_path, scene):
    old, new, file = tmp_path / "old", tmp_path / "new", tmp_path / "backup.zip"
    with Device("--input=-", "--web=0", "--clips", "--state-dir", old) as device:
        page = Page(device)
        device.feed(scene)
        for event in page.ended_events(3):
            mark = "wrong" if event["label"] == "horn" else "right"
            page.ask(f"api/events/{event['id']}/mark", {"mark": mark})
        page.ask("api/settings", {"inputs": {"": {"thresholds": {"dog": 0.35}}}})
        events = page.ended_events(3)
        invoke(earmark, "backup", "--state-dir", old, "-o", file)
        with pytest.raises(DeliveryError, match="Stop it first"):
            invoke(earmark, "restore", file, "--state-dir", old, "--replace")
        assert page.ask(f"api/events/{events[0]['id']}/mark", {"mark": "wrong"})["mark"] == "wrong"
        clips = [page.read(f"clips/{event['id']}.flac") for event in events]

    assert "the history with its marks" in invoke(earmark, "restore", file, "--state-dir", new)
    with Device("--input=-", "--web=0", "--state-dir", new, "--model=general-lite") as device:
        page = Page(device)
        assert page.ended_events(3) == events
        assert [page.read(f"clips/{event['id']}.flac") for event in events] == clips
        assert page.ask("api/settings")["inputs"][0]["thresholds"]["dog"] == 0.35
        wait_for(lambda: not page.ask("api/marks")["waiting"], "the marks to be worked out", 60)
        device.feed(scene)
        assert [x["label"] for x in page.ended_events(6) if x.get("held_back")] == ["horn"]
