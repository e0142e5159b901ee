"""Each page's main path, in a second browser."""

import pytest

from rig.device import Device
from rig.firefox import firefox_tab
from rig.page import Page

pytestmark = pytest.mark.release


@pytest.fixture(scope="module")
def tab(tmp_path_factory):
    with firefox_tab(tmp_path_factory.mktemp("firefox")) as opened:
        yield opened
        assert opened.errors == []


def test_the_devices_page(tab, scene):
    with Device("--input=-", "--web=0", "--clips") as device:
        device.feed(scene)
        (api := Page(device)).ended_events(3)
        tab.goto(api.url)
        tab.wait_for_text("#legend", "siren")
        tab.click("#events [name=Wrong]", times=2)
        tab.wait_for_text("#outcome", "Marked alarm")
        device.feed(scene)
        tab.wait_for_text("#new", "Show 3 new events")
        tab.click("#events li:last-child [name=Rename]")
        tab.type("Dog\n")
        tab.wait_for_text("#outcome", "to dog.")
        marks = [x.get("true_label", x.get("mark")) for x in api.ended_events(6)]
        assert marks == ["dog", None, "wrong", None, None, None]
        tab.click("nav [href='#settings']")
        tab.click("#hours")
        tab.type("22:00 to 06:00\n")
        tab.wait_for_text("#outcome", "Applied.")
        assert api.ask("api/settings")["hours"]["listen"] == ["22:00 to 06:00"]
        with device.paused():
            tab.wait_for_text("#link", "Out of date")
