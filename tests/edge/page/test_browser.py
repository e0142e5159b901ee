import pytest
from playwright.sync_api import expect

from helpers import copy_model
from rig.browser import accessibility_faults
from rig.device import Device
from rig.page import Page

pytestmark = pytest.mark.slow

HOSTILE = "\"><img src=x onerror=alert(1)>&'"
TOKEN = "a long enough secret"


@pytest.fixture
def device(tmp_path):
    def rename(card):
        card["classes"][3]["label"], card["classes"][0]["label"] = HOSTILE, "__proto__"

    (config := tmp_path / "a.toml").write_text(f'[input]\nsource = "-"\nname = """{HOSTILE}"""')
    arguments = ("--config", config, "--model", copy_model(tmp_path, change=rename), "--clips")
    with Device(*arguments, "--web=0", environment={"EARMARK_WEB_TOKEN": TOKEN}) as running:
        yield running


def test_listen_mark_teach_and_set_on_a_phone_in_the_dark(device, page, scene):
    address, requests, rows = Page(device).url, [], page.locator("#events li")
    page.on("request", lambda request: requests.append(request.url))
    page.emulate_media(color_scheme="dark")
    page.set_viewport_size({"width": 360, "height": 700})
    page.goto(address)
    page.get_by_label("Token").fill(TOKEN)
    page.keyboard.press("Enter")
    expect(page.locator("#nothing")).to_have_text("Nothing has been heard yet.")
    expect(page.locator("#inputs .score")).to_have_count(20)
    device.feed(scene)
    expect(rows.locator("b")).to_have_text(["alarm", HOSTILE, "siren"], timeout=30_000)
    expect(page.locator("#alarm strong")).to_have_text("Alarm, Siren")
    page.get_by_role("button", name="Dismiss").click()
    assert rows.first.bounding_box()["y"] < 300
    expect(page.locator("#inputs h2")).to_have_text(HOSTILE)
    page.wait_for_function("() => liveInputs[0].levels.some(Boolean)")
    expect(page.locator("#legend > span")).to_have_count(3)
    assert page.evaluate("getComputedStyle(document.body).backgroundColor") == "rgb(17, 21, 28)"

    rows.last.get_by_label("Play siren").click()
    page.wait_for_function("() => $('player').currentTime > 0.1")
    picture = rows.last.locator("img").element_handle()
    page.wait_for_function("image => image.naturalWidth > 100", arg=picture)
    rows.last.get_by_text("Right").press("Enter")
    expect(rows.last.get_by_text("Right")).to_have_attribute("aria-pressed", "true")
    expect(rows.last.get_by_text("Right")).to_be_focused()
    rows.nth(1).get_by_text("Rename").click()
    page.keyboard.type(f"<i>{'W' * 60}\n")
    expect(rows.nth(1).locator("s")).to_have_text(HOSTILE)
    page.select_option("#show", "wrong")
    expect(rows).to_have_count(1)
    assert page.evaluate("document.documentElement.scrollWidth") <= 360

    page.get_by_role("link", name="Teach").click()
    expect(page.locator("#lesson")).to_have_text("It has learned from 2 marks.")
    expect(page.locator("#proposals b")).to_have_text([HOSTILE, "siren"])
    with page.expect_download() as download:
        page.click("#download")
    assert download.value.path().read_bytes().startswith(b"PK")

    page.get_by_role("link", name="Settings").click()
    page.get_by_label("Threshold of __proto__").fill("0.33")
    page.get_by_label("dog", exact=True).uncheck()
    page.fill("#hours", "soon")
    page.get_by_text("Apply", exact=True).press("Enter")
    expect(page.locator("#outcome")).to_contain_text("22:00 to 06:30")
    page.fill("#hours", "always")
    page.get_by_text("Apply", exact=True).press("Enter")
    expect(page.locator("#outcome")).to_contain_text("Applied.")
    page.reload()
    expect(page.get_by_label("Threshold of __proto__")).to_have_value("0.33")
    expect(page.get_by_label("dog", exact=True)).not_to_be_checked()
    page.click("#revert")
    expect(page.get_by_label("dog", exact=True)).to_be_checked()
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    assert all(each.startswith((address, "data:")) for each in requests)
    page.get_by_text("Sign out").click()
    expect(page.get_by_label("Token")).to_be_visible()
    assert accessibility_faults(page) == []


def test_a_late_answer_undoes_neither_typing_nor_a_change(device, page):
    page.goto(Page(device).url)
    page.get_by_label("Token").fill(TOKEN)
    page.keyboard.press("Enter")
    field, delayed = page.get_by_label("Threshold of dog"), []
    expect(field).to_be_attached()

    def delay(route):
        if route.request.method == "POST":
            route.continue_()
        else:
            delayed.append((route, route.fetch()))

    def open_settings():
        page.evaluate("location.hash = 'settings'; void loadSettings()")
        expect(field).to_be_visible()
        while not delayed:
            page.wait_for_timeout(10)

    def answer():
        route, response = delayed.pop(0)
        with page.expect_request_finished(lambda request: request == route.request):
            route.fulfill(response=response)
        page.evaluate("ask('api/health')")  # by whose answer the page has had the earlier one

    page.route("**/api/settings", delay)
    open_settings()
    field.fill("0.33")
    answer()
    expect(field).to_have_value("0.33")
    expect(field).to_be_focused()

    open_settings()
    page.get_by_text("Apply", exact=True).press("Enter")
    expect(page.locator("#outcome")).to_contain_text("Applied.")
    page.get_by_role("link", name="Settings").focus()
    answer()
    expect(field).to_have_value("0.33")
    assert page.evaluate("settings.own.rules.dog.threshold") == 0.33


def test_settings_show_what_the_card_measured_at_each_threshold(tmp_path, page):
    def measure(card):
        next(x for x in card["classes"] if x["label"] == "siren")["threshold"] = 0.5
        card["operating_points"] = {
            "siren": [
                {"threshold": 0.5, "recall": 0.756, "false_per_hour": 0.0432},
                {"threshold": 0.25, "recall": 0.9, "false_per_hour": 12.3},
                {"threshold": 0.9, "false_per_hour": 0},
            ],
            "bird": [{"threshold": 0.6, "recall": 0.8}],
        }

    with Device("--input=-", "--web=0", "--model", copy_model(tmp_path, change=measure)) as device:
        page.set_viewport_size({"width": 360, "height": 700})
        page.goto(f"{Page(device).url}#settings")
        siren = page.get_by_label("Measured for siren")
        expect(siren.locator("td")).to_have_text(
            ["0.25", "0.5", "0.9", "90%", "76%", "\N{EN DASH}", "12", "0.043", "0"]
        )
        expect(siren.locator(".chosen")).to_have_text(["0.5", "76%", "0.043"])
        expect(page.get_by_label("Measured for bird").locator("td")).to_have_text(["0.6", "80%"])
        expect(page.locator("#rules table")).to_have_count(2)
        assert page.evaluate("document.documentElement.scrollWidth") <= 360
