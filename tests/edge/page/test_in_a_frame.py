"""The device's page inside another's frame, as Home Assistant shows it."""

import re
from pathlib import Path
from zipfile import is_zipfile

import flask
import pytest
from playwright.sync_api import expect, sync_playwright

from earmark.config.web_address import Address
from earmark.web.server import serving
from rig.browser import launch_chromium
from rig.device import Device
from rig.page import Page
from rig.waiting import wait_for

pytestmark = pytest.mark.slow

TOKEN = "a long enough secret"
FRAME = """<iframe src="{{ request.args.src }}" width="1200" height="700" sandbox="allow-forms
allow-popups allow-pointer-lock allow-scripts allow-modals allow-downloads allow-same-origin">"""
PATIENT = {"timeout": 30_000}


@pytest.fixture(scope="module")
def outer_port():
    outer = flask.Flask("home")
    outer.config["MAX_CONTENT_LENGTH"] = 1_000
    outer.add_url_rule("/", "frame", lambda: flask.render_template_string(FRAME))
    with serving(outer, Address("127.0.0.1", 0)) as address:
        yield address.port


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        # Browsers treat localhost as secure, which the names of a home network are not.
        yield launch_chromium(
            playwright,
            "--host-resolver-rules=MAP *.test 127.0.0.1, MAP * ~NOTFOUND",
            # This replaces Playwright's list, which takes a frame's own storage away.
            "--disable-features=HttpsUpgrades",
        )


@pytest.fixture(scope="module")
def device(outer_port, tmp_path_factory):
    (config := tmp_path_factory.mktemp("framed") / "a.toml").write_text(
        f"state_dir = 'state'\nweb.shown_in = ['http://home.test:{outer_port}']"
    )
    flags = ("--config", config, "--input=-", "--web=0", "--clips")
    with Device(*flags, environment={"EARMARK_WEB_TOKEN": TOKEN}) as running:
        yield running


@pytest.fixture
def visit(page, device, outer_port):
    def show(host, query=""):
        own = Page(device).url.replace("127.0.0.1", host)
        page.goto(f"http://home.test:{outer_port}/?src={own}{query}")
        return page.frame_locator("iframe")

    return show


def sign_in(frame):
    expect(frame.locator("#signed-out")).to_contain_text("cannot warn you", **PATIENT)
    frame.get_by_label("Token").fill(TOKEN)
    frame.get_by_role("button").click()
    frame.get_by_text("Sign out").wait_for()


@pytest.mark.parametrize("host", ["pi.test", pytest.param("home.test", marks=pytest.mark.release)])
def test_it_all_works_and_no_address_holds_the_key(host, visit, page, device, scene):
    keys = set()
    page.on("request", lambda request: keys.update(re.findall(r"frame-key=(\w+)", request.url)))
    sign_in(visit(host))
    frame = visit(host)
    frame.get_by_text("Sign out").wait_for()
    inner = page.frames[1]
    inner.wait_for_function("() => lastNews.value")
    device.feed(scene)
    expect(frame.locator("#alarm strong")).to_contain_text("Siren", **PATIENT)
    inner.wait_for_function("() => document.querySelector('.clip img')?.naturalWidth")
    frame.locator("button.clip").first.press("Enter")
    inner.wait_for_function("() => $('player').duration > 0")

    def download(name):
        with page.expect_download() as begun:
            frame.get_by_text(name).press("Enter")
        return Path(begun.value.path())

    assert ",siren," in download("Download as CSV").read_text()
    assert len(keys) == (host == "pi.test")
    assert not any(key in inner.url + inner.content() for key in keys)
    frame.get_by_role("button", name="Right", pressed=False).last.press("Enter")
    frame.get_by_text("Undo").wait_for()
    frame.get_by_role("link", name="Teach").click()
    expect(frame.locator("#download")).to_be_visible(**PATIENT)
    assert is_zipfile(download("Download the marks"))

    frame.get_by_role("link", name="Diary").click()
    frame.locator("#diary-class").select_option("siren")
    frame.get_by_text("Make the diary").press("Enter")
    frame.get_by_text("Noise diary").wait_for()
    inner.evaluate("addEventListener('beforeprint', () => (window.printed = location.href))")
    frame.get_by_role("button", name="Print").press("Enter")
    assert inner.wait_for_function("() => window.printed").json_value().endswith("/#diary")

    frame.get_by_text("Sign out").click()
    frame.get_by_label("Token").wait_for()
    visit(host).get_by_label("Token").wait_for()


def test_a_token_in_the_address_signs_in(visit, page):
    visit("pi.test", f"?token={TOKEN}").get_by_text("Sign out").wait_for()
    assert "?" not in page.frames[1].url


def test_no_other_origin_can_frame_it(browser, device, outer_port):
    own = Page(device).url.replace("127.0.0.1", "pi.test")
    with browser.new_page() as page:
        page.goto(f"http://other.test:{outer_port}/?src={own}?token={TOKEN}")
        assert page.frames[1].evaluate("location.protocol") == "chrome-error:"


def test_a_page_that_is_signed_out_says_so_and_then_shows_what_it_missed(
    visit, page, device, scene
):
    sign_in(frame := visit("home.test"))
    page.frames[1].wait_for_function("() => lastNews.value")
    page.context.clear_cookies()
    expect(frame.locator("#alarm")).to_contain_text("Signed out", **PATIENT)
    expect(frame.locator("#watch")).to_contain_text("cannot warn you")

    def sirens():
        return sum((x["label"], x["phase"]) == ("siren", "end") for x in device.printed)

    before = sirens()
    device.feed(scene)
    wait_for(lambda: sirens() > before, "a siren's end", 60)
    frame.get_by_role("button", name="Sign in").click()
    sign_in(frame)
    expect(frame.locator("#alarm strong")).to_contain_text("Siren", **PATIENT)
