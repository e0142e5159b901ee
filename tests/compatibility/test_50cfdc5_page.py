"""The settings that the page of 50cfdc5 stored, which were always for the whole device."""

import shutil
from pathlib import Path

from rig.device import Device
from rig.page import Page

STATE = Path(__file__).parent / "50cfdc5" / "page"


def test_they_are_in_force_and_outlive_another_change(tmp_path):
    state = shutil.copytree(STATE, tmp_path / "state", copy_function=shutil.copy)
    with Device("--input=-", "--web=0", "--state-dir", state) as device:
        view = Page(device).ask("api/settings", {"inputs": {"": {"thresholds": {"horn": 0.6}}}})
    assert view["inputs"][0]["thresholds"] == {"horn": 0.6, "dog": 0.35}
    assert view["hours"] == {"listen": ["22:00 to 06:00"], "latitude": 52.5, "longitude": -1.25}
