"""The device's page while things change around it, and at addresses that a person has mangled."""

from datetime import datetime

import numpy as np
import pytest
from playwright.sync_api import expect

from classifiers import write_yamnet
from rig.device import Device
from rig.page import Page

pytestmark = pytest.mark.slow

COME_BACK = "dispatchEvent(new Event('visibilitychange'))"  # to the tab, which then asks at once


@pytest.fixture(scope="module")
def api(tmp_path_factory):
    with Device("--input=-", "--web=0", "--state-dir", tmp_path_factory.mktemp("state")) as device:
        yield Page(device)


def test_a_field_that_was_put_back_follows_another_window(api, page):
    page.goto(f"{api.url}#settings")
    dog, horn = page.get_by_label("Threshold of dog"), page.get_by_label("horn", exact=True)
    for text in ("0.11", dog.input_value()):
        dog.fill(text)
    horn.uncheck()
    horn.check()
    page.get_by_label("Threshold of cat").fill("0.33")
    other = {"thresholds": {"dog": 0.44}, "listens_for": {"horn": False}}
    api.ask("api/settings", {"inputs": {"": other}})
    page.evaluate(COME_BACK)
    expect(dog).to_have_value("0.44")
    expect(horn).not_to_be_checked()
    page.get_by_text("Apply", exact=True).click()
    expect(page.locator("#outcome")).to_contain_text("Applied.")
    (now,) = api.ask("api/settings")["inputs"]
    assert [now["thresholds"].get(x) for x in ("cat", "dog", "horn")] == [0.33, 0.44, None]


def test_a_switch_that_another_window_puts_back_shows_that(api, page):
    page.goto(f"{api.url}#teach")
    expect(box := page.get_by_label("Hold such events back")).to_be_checked()
    box.click()
    expect(box).not_to_be_checked()
    api.ask("api/marks/teaching", {"is_on": True})
    page.evaluate(COME_BACK)
    expect(box).to_be_checked()


def test_listen_does_not_fetch_the_settings_again_and_again(api, page):
    page.goto(api.url)
    expect(page.locator("#nothing")).to_be_visible()
    asked = []
    page.on("request", lambda request: asked.append(request.url))
    with page.expect_response("**/api/health"):
        page.evaluate(COME_BACK)
    assert not any("settings" in url for url in asked)


def test_a_mangled_address_still_gives_a_live_page(api, page):
    page.goto(f"{api.url}?show=al&before=17,x&by=week&score=x&bar=1_&until=%2B275760-09-13")
    expect(page.locator("#nothing")).to_have_text("No event fits this filter.")
    expect(page.locator("#link")).not_to_contain_text("Out of date")
    expect(page.locator("#show")).to_have_value("all")


def test_until_takes_any_year_that_is_typed(api, page):
    page.goto(api.url)
    with page.expect_request("**/api/events?*until=1&*", timeout=5_000):
        page.fill("#until", "1926-03-02T06:14")
    page.locator("#until").press_sequentially("03022026011111")
    assert page.evaluate("new Date($('until').value).getFullYear()") == 2026


@pytest.mark.parametrize(
    ("zone", "until", "last_edge"),
    [
        ("Europe/London", "2026-10-25T01:30Z", "2026-10-25T02:00Z"),  # the second 01:30 that night
        ("Asia/Kathmandu", "2026-10-25T01:30Z", "2026-10-25T02:15Z"),
    ],
)
def test_the_chart_ends_with_the_readers_own_hour(api, browser, zone, until, last_edge):
    with browser.new_page(timezone_id=zone) as page:
        with page.expect_response("**/api/activity*") as asked:
            page.goto(f"{api.url}?until={until}")
        edges_ms = asked.value.json()["edges"]
    assert edges_ms[-1] == 1_000 * datetime.fromisoformat(last_edge).timestamp()


def event(name):
    return {"id": name, "label": name, "onset": "2026-03-02T06:14:07Z", "score": 0.9}


def test_older_follows_the_rows_that_a_touch_screen_holds(api, browser):
    answer = {"events": [event("siren")]}
    with browser.new_page(has_touch=True) as phone:
        phone.route("**/api/events?*", lambda route: route.fulfill(json=answer))
        phone.goto(api.url)
        expect(phone.locator("#events li")).to_have_count(1)
        answer.update(events=[event("horn")], next="1772432047000_horn")
        expect(new := phone.locator("#new")).to_have_text("Show 1 new event")
        expect(older := phone.locator("#older")).to_be_disabled()
        new.tap()
        with phone.expect_request(f"**/api/events?*before={answer['next']}", timeout=5_000):
            older.tap()


def test_a_held_row_that_gets_no_more_news_is_not_sounding(api, browser):
    answer = {"events": [event("siren")]}
    with browser.new_page(has_touch=True) as phone:
        phone.route("**/api/events?*", lambda route: route.fulfill(json=answer))
        phone.goto(api.url)
        expect(badge := phone.locator("#events .badge")).to_have_text("sounding")
        answer["events"] = [event("horn")]
        expect(phone.locator("#new")).to_have_text("Show 1 new event")
        expect(badge).to_have_text("end not known")


def test_a_restart_with_other_inputs_and_hundreds_of_classes(tmp_path, page):
    (config := tmp_path / "a.toml").write_text(
        '[[inputs]]\nname = "porch"\nsource = "-"\n[[inputs]]\nname = "shed"\nsource = "mic:none"'
    )
    model = ("--model", write_yamnet(tmp_path))
    with Device("--config", config, *model, "--web=0") as device:
        page.goto(Page(device).url)
        expect(page.locator("#inputs h2")).to_have_text(["porch", "shed"])
    with Device("--input=-", *model, f"--web={page.evaluate('location.port')}") as device:
        device.feed(np.repeat(np.float32([0.25, 1e-3]), [32_000, 96_000]))
        Page(device).ended_events(2)
        page.evaluate(COME_BACK)
        expect(page.locator("#inputs h2")).to_have_count(1)
        page.get_by_role("link", name="Settings").click()
        # The two earlier inputs' fields stay until the new settings have come.
        expect(page.get_by_label("Threshold of Every class")).to_have_count(1)
        expect(page.get_by_label("Threshold of Every class")).to_be_visible()
        expect(page.get_by_label("Threshold of Cat")).to_be_visible()
        page.get_by_label("Classes, one on each line").fill("sound 7\nCat")
        page.get_by_text("Apply", exact=True).click()
        expect(page.locator(".rules label")).to_have_text(["Every class", "Cat", "Sound 7"])
