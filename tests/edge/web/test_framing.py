"""A page inside another's frame, as Home Assistant shows it."""

import shutil
from contextlib import ExitStack

import flask
import pytest
from playwright.sync_api import expect, sync_playwright

from earmark.config.web_address import Address
from earmark.errors import SettingError
from earmark.web.server import as_json, make_app, posted, serving

TOKEN = "a long enough secret"
HOME = "http://homeassistant.local:8123"
NAVIGATION = {"Accept": "text/html"}
PAGE = """<!doctype html><span id="link"></span><a href="diary" target="_blank">Diary</a>
<script src="parts/parts.js"></script><script src="parts/connection.js"></script>"""
FRAME = """<iframe src="{{ request.args.src }}" width="900" height="500"
sandbox="allow-forms allow-popups allow-same-origin allow-scripts"></iframe>"""


def framed_app(*shown_in, token=TOKEN):
    app, changes = make_app("test", token, shown_in=shown_in), []
    app.add_url_rule("/", "page", lambda: PAGE)
    app.add_url_rule("/diary", "diary", lambda: "The diary")
    app.add_url_rule(
        "/api/change", "change", lambda: as_json(changes.append(posted(int))), methods=["POST"]
    )
    return app, changes


@pytest.mark.parametrize(
    ("shown_in", "ancestors"),
    [
        ((), "'none'"),
        (
            (" HTTP://Home.local:8123/", "https://10.0.0.2"),
            "http://home.local:8123 https://10.0.0.2",
        ),
    ],
)
def test_only_the_named_origins_may_frame(shown_in, ancestors):
    answer = framed_app(*shown_in, token=None)[0].test_client().get("/")
    assert answer.headers["Content-Security-Policy"].endswith(f"; frame-ancestors {ancestors}")


@pytest.mark.parametrize(
    "address",
    [
        *("*", "http:", "http://*.local", "home.local:8123", f"{HOME}/lovelace", "http://a:99999"),
        *("http://a; script-src *", "http://a *", "http://a\r\nSet-Cookie: a=b", "http://[::1]"),
        *("http://user@a", "http://\u212a"),
    ],
)
def test_what_is_no_origin(address):
    with pytest.raises(SettingError, match=r"web\.shown_in"):
        framed_app(address)


def test_a_frames_key_needs_the_token_and_lets_no_other_site_change_anything():
    app, changes = framed_app(HOME)
    client = app.test_client(use_cookies=False)
    assert client.post("/?cookie-tried=1", data={"token": "wrong"}).status_code == 401
    again = client.post("/?class=dog", data={"token": TOKEN}).location
    keyed, _, query = client.post(f"/{again}", data={"token": TOKEN}).location[1:].partition("?")
    assert client.get(f"{keyed}?{query}", headers=NAVIGATION).text == PAGE
    assert "class=dog" in query
    assert TOKEN not in keyed
    for headers in ({"Origin": HOME}, {"Sec-Fetch-Site": "same-site"}):
        assert client.post(f"{keyed}api/change", json=0, headers=headers).status_code == 403
    assert client.post("/framed/00/api/change", json=0).status_code == 401
    assert client.get("/framed/00/diary", headers=NAVIGATION).location == "./../../"
    client.post(f"{keyed}api/change", json=1)
    assert changes == [1]
    unframed = framed_app()[0].test_client()
    assert unframed.get(f"{keyed}diary").status_code == 401


@pytest.mark.slow
def test_signing_in_works_in_a_frame_of_the_same_site_and_of_another():
    with ExitStack() as stack:
        outer = flask.Flask("home")
        outer.config["MAX_CONTENT_LENGTH"] = 1_000
        outer.add_url_rule("/", "frame", lambda: flask.render_template_string(FRAME))
        port = stack.enter_context(serving(outer, Address("127.0.0.1", 0))).port
        app, changes = framed_app(f"http://home.test:{port}")
        own_port = stack.enter_context(serving(app, Address("127.0.0.1", 0))).port
        # Browsers treat localhost as secure, which the names of a home network are not.
        browser = stack.enter_context(sync_playwright()).chromium.launch(
            executable_path=shutil.which("chromium"),
            args=[
                "--host-resolver-rules=MAP *.test 127.0.0.1, MAP * ~NOTFOUND",
                # This replaces Playwright's list, which takes a frame's own storage away.
                "--disable-features=HttpsUpgrades",
            ],
        )
        page = browser.new_context().new_page()
        frame = page.frame_locator("iframe")

        def visit(host, query="", outer_host="home.test"):
            page.goto(f"http://{outer_host}:{port}/?src=http://{host}:{own_port}/{query}")

        def change(number):
            expect(frame.get_by_text("Diary")).to_be_visible(timeout=30_000)
            page.frames[1].wait_for_load_state()
            page.frames[1].evaluate("(number) => ask('api/change', number)", number)

        for host, is_keyed in ("home.test", False), ("pi.test", True):
            visit(host)
            frame.get_by_label("Token").fill(TOKEN)
            frame.get_by_role("button").click()
            change(1)
            assert ("/framed/" in page.frames[1].url) == is_keyed
            visit(host)
            change(2)
            frame.get_by_text("Sign out").click()
            frame.get_by_label("Token").wait_for()
            visit(host)
            frame.get_by_label("Token").wait_for()
        visit("pi.test", f"?token={TOKEN}")
        change(3)
        assert changes == [1, 2, 1, 2, 3]
        with page.expect_popup() as opened:
            frame.get_by_text("Diary").click()
        opened.value.wait_for_url(f"http://pi.test:{own_port}/diary")
        with page.expect_console_message(lambda line: "frame-ancestors" in line.text):
            visit("pi.test", f"?token={TOKEN}", "other.test")
        assert frame.get_by_text("Diary").count() == 0
