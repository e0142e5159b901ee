"""The flash, the levels and the diary, in a browser."""

import re
from contextlib import closing
from datetime import datetime

import numpy as np
import pytest
from msgspec.structs import replace
from playwright.sync_api import expect, sync_playwright

from earmark.delivery.history import History
from earmark.demo.sounds import RATE_HZ
from helpers import CLOCK, queued_event
from rig.browser import accessibility_faults, launch_chromium
from rig.device import Device
from rig.hook import Hook
from rig.page import Page
from rig.waiting import wait_for

pytestmark = pytest.mark.slow

HOSTILE = "<img src=x onerror=alert(1)>"
NIGHT = datetime.fromisoformat("2025-10-25T22:00Z").timestamp()  # 23:00 in London, of 9 hours
ANIMATIONS = "$('flash').getAnimations().map((each) => each.effect.getTiming().duration)"

# Polling `getNotifications` would make Chromium forget one that it is about to show.
WATCHING_THE_PHONE = """
window.buzzes = [], window.titles = [];
navigator.vibrate = (pattern) => buzzes.push(pattern);
const { showNotification } = ServiceWorkerRegistration.prototype;
ServiceWorkerRegistration.prototype.showNotification = async function (title, options) {
  await showNotification.call(this, title, options);
  titles.push(title);
};"""


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        yield launch_chromium(playwright)


def write_history(state_dir):
    clock = replace(CLOCK, boot_unix_s=NIGHT)
    spans_s = [(-10, 20), (5_400, 5_403), (9_000, 9_004), (9 * 3_600 - 1, 9 * 3_600 + 6)]
    with closing(History(state_dir, 100)) as history:
        for number, span_s in enumerate(spans_s):
            event = queued_event(number, *span_s, "dog", clock)
            history.put(replace(event, leq_dba=61.2, max_dba=70.0 + number))
        with history.transaction() as database:
            database.execute("""INSERT INTO class_lists VALUES (1, '["dog"]')""")
            for minute, leq_dba in ((0, None), (1, 40), (2, 50), (30, 50)):
                row = (1_000 * NIGHT + 60_000 * minute, HOSTILE, leq_dba, leq_dba and 66)
                sql = "INSERT INTO levels VALUES (?, 60000, ?, -50, ?, ?, NULL, NULL, 1)"
                database.execute(sql, row)


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    write_history(state := tmp_path_factory.mktemp("state"))
    with Hook() as hook:
        hook.usual_status = 429
        (config := tmp_path_factory.mktemp("config") / "a.toml").write_text(
            f'device_id = "flat"\n[input]\nsource = "-"\nname = "{HOSTILE}"\n'
            f'[[alerts]]\nclasses = ["cough"]\nurl = "{hook.url}/hush"'
        )
        with Device("--config", config, "--web=0", "--state-dir", state) as device:
            yield device


def test_a_sound_during_an_outage_flashes_on_any_tab_until_it_is_dismissed(home, page, scene):
    api, alarm, is_away = Page(home), page.locator("#alarm"), False
    page.context.route("**/api/urgent*", lambda x: x.abort() if is_away else x.continue_())
    page.set_viewport_size({"width": 360, "height": 700})
    with page.context.expect_event("request", lambda x: re.search(r"after=\w", x.url)):
        page.goto(f"{api.url}?class=dog#alerts")
    page.get_by_text("Send a test notice").click()
    expect(page.locator("#tests")).to_contain_text("429", timeout=30_000)
    expect(alarm).to_be_hidden()
    is_away = True
    home.feed(scene)
    api.ended_events(7)
    is_away = False
    expect(alarm.locator("strong")).to_have_text("Alarm, Siren", timeout=30_000)
    expect(alarm).to_contain_text(f"{HOSTILE}, flat")
    assert page.evaluate(ANIMATIONS) == [1_000]
    page.reload()
    expect(page).to_have_title(re.compile("Alarm, Siren"))
    page.emulate_media(reduced_motion="reduce")
    assert page.evaluate(ANIMATIONS) == []
    assert accessibility_faults(page) == []
    page.get_by_role("button", name="Dismiss").click()
    with page.context.expect_event("request", lambda x: re.search(r"after=\w", x.url)):
        page.reload()
    expect(alarm).to_be_hidden()


def test_the_diary_and_the_chart_on_the_night_when_the_clocks_go_back(home, browser):
    with browser.new_page(timezone_id="Europe/London", locale="en-GB") as page:
        page.goto(f"{Page(home).url}#diary")
        page.select_option("#diary-class", "dog")
        page.get_by_label("First day").fill("2025-10-25")
        page.get_by_label("Last day").fill("2025-10-26")
        page.get_by_text("Make the diary").click()
        totals, _, sounds, gaps = (page.locator("#diary-sheet tbody").nth(x) for x in range(4))
        expect(totals.locator("tr")).to_contain_text(["day116 s70", "night328 s73", "all444 s73"])
        expect(sounds.locator("tr")).to_contain_text(
            ["23:00:20 BST", "00:30:00 BST", "01:30:00 BST"]
        )
        expect(sounds.locator("tr").last).to_contain_text("06:59:59 GMT")
        expect(gaps.locator("tr").first).to_contain_text("27 min")

        def with_no_record(route):
            route.fulfill(json=route.fetch().json() | {"listening_known_since_ms": None})

        page.route("**/api/diary*", with_no_record)
        page.get_by_text("Make the diary").click()
        expect(page.locator("#diary-sheet")).to_contain_text("no record of when it listened.")

        page.get_by_role("link", name="Levels").click()
        page.get_by_label("Day", exact=True).fill("2025-10-25")
        legends = page.locator("#level-charts .legend")
        expect(legends).to_contain_text(["Maximum 66.0 dB(A)Leq 48.5 dB(A)", "Level -50.0 dBFS"])
        assert page.locator("path.leq_dba").get_attribute("d").count("M") == 2


@pytest.mark.release
def test_it_notifies_and_says_loudly_that_it_has_lost_the_device(home, page):
    page.context.grant_permissions(["notifications"])
    page.add_init_script(WATCHING_THE_PHONE)
    page.goto(f"{Page(home).url}#alerts")
    page.get_by_label("Also vibrate").check()
    page.get_by_label("Also show a notification").check()

    def titles():
        return page.evaluate("titles")

    wait_for(lambda: "Earmark" in titles(), "the first notification")
    page.get_by_role("button", name="Try the flash").click()
    wait_for(lambda: "This is a test" in titles(), "a notification")
    assert page.evaluate("buzzes.at(-1).length") > 1
    page.keyboard.press("Escape")
    expect(alarm := page.locator("#alarm")).to_be_hidden()
    with home.paused():
        expect(alarm).to_contain_text("does not answer", timeout=60_000)
        wait_for(lambda: "Earmark cannot warn you" in titles(), "a notification")
        page.get_by_role("button", name="Dismiss").click()
        expect(banner := page.locator("#watch")).to_contain_text("cannot warn you")
    expect(banner).not_to_contain_text("cannot warn you", timeout=30_000)


@pytest.mark.release
def test_it_says_when_listening_is_paused(broker, subscriber, page, scene, tmp_path):
    (config := tmp_path / "a.toml").write_text(
        "state_dir = 'state'\nbroker.username = 'hall'\n"
        "home_assistant = { enabled = true, pause_switch = true }"
    )
    flags = ("--broker", broker.url, "--device-id=hall", "--input=-", "--web=0")
    with Device("--config", config, *flags) as device:
        page.goto(Page(device).url)

        def switch(payload, state):
            def has_switched():
                subscriber.client.publish("earmark/hall/pause", payload, qos=1)
                device.feed(scene[: RATE_HZ // 4])
                return page.locator("#inputs").get_by_text(state, exact=True).count()

            wait_for(has_switched, state, 60)

        switch(b"ON", "Paused")
        expect(banner := page.locator("#watch")).to_contain_text("is paused", timeout=30_000)
        switch(b"OFF", "Listening")
        expect(banner).not_to_contain_text("is paused", timeout=30_000)


@pytest.mark.release
def test_calibrating_against_a_meter(home, page):
    tone = 0.01 * np.sin(2 * np.pi * 1_000 * np.arange(RATE_HZ // 4) / RATE_HZ, dtype=np.float32)
    page.goto(f"{Page(home).url}#levels")
    page.get_by_text("Start measuring", exact=True).click()
    page.get_by_label("The meter shows").fill("74")
    page.get_by_role("button", name="Calibrate").click()
    expect(outcome := page.locator("#outcome")).to_contain_text("Nothing was saved")
    for _ in range(400):
        home.feed(tone)
        page.wait_for_timeout(200)
        if page.locator("#steadiness .good").count():
            break
    page.get_by_role("button", name="Calibrate").click()
    expect(outcome).to_contain_text("Calibrated.")
    (now,) = Page(home).ask("api/settings")["inputs"]
    assert now["calibration_db"] == pytest.approx(114, abs=0.2)
    expect(page.locator("#config-line")).to_have_text(re.compile(r"^calibration_db = 11[34]"))
    assert accessibility_faults(page) == []
    page.get_by_role("link", name="Settings").click()
    page.get_by_text("Least levels").click()
    page.get_by_label("Least level of dog, dB(A)").fill("55")
    page.get_by_text("Apply", exact=True).click()
    expect(outcome).to_contain_text("Applied.")
    assert Page(home).ask("api/settings")["inputs"][0]["rules"]["dog"]["min_level_dba"] == 55
    outcome.get_by_text("Undo").click()
    expect(page.get_by_label("Least level of dog, dB(A)")).to_have_value("")
    page.get_by_role("link", name="Levels").click()
    page.get_by_text("Remove the calibration").click()
    expect(page.locator("#calibration")).to_contain_text("not calibrated")
