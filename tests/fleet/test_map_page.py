"""The dashboard's map in a browser, for a fleet that lies astride the date line."""

import time

import flask
import pytest
from playwright.sync_api import expect

from earmark.config.web_address import Address
from earmark.web.server import serving
from earmark_host.fleet.dashboard import make_app
from earmark_host.fleet.simulation import event_pair, health
from earmark_host.fleet.tiles import parse_tiles
from helpers import store
from rig.browser import accessibility_faults

pytestmark = pytest.mark.slow

HOSTILE = "<img src=x onerror=alert(1)>"
TOKEN = "a long enough secret"
LOOPBACK = Address("127.0.0.1", 0)
TILE = '<svg xmlns="http://www.w3.org/2000/svg" width="256" height="256"/>'
SOON = {"timeout": 20_000}


@pytest.fixture
def url(tmp_path):
    def event(label, **fields):
        return "van/event", event_pair("", label, time.time() - 60, **fields)[1]

    url = f"sqlite:///{tmp_path}/fleet.db"
    store(
        url,
        *(event(x, latitude=-17, longitude=179.9) for x in ("siren", "siren", HOSTILE)),
        event("horn", latitude=-17, longitude=-179.9, bearing_deg=0, side="front"),
        event("dog"),
        *((f"{x}/health", health("", version=x[0])) for x in ("van", "vet", "bus")),
    )
    return url


def left_of(locator):
    return locator.bounding_box()["x"]


def test_by_keyboard_from_the_map_to_a_points_events(url, page):
    with serving(make_app(url, None, None), LOOPBACK) as server:
        page.goto(server.url)
        points, total = page.locator(".point"), page.locator("#total")
        expect(points).to_have_count(2, **SOON)
        west = page.get_by_label(f"3 events near 17.0000° S, 179.9000° E: siren 2, {HOSTILE} 1")
        east = page.get_by_label("1 event near 17.0000° S, 179.9000° W: horn 1")
        # The two are 21.3 km apart.
        scale = page.locator(".map-scale")
        km_per_px = int(scale.inner_text().removesuffix(" km")) / scale.bounding_box()["width"]
        assert (left_of(east) - left_of(west)) * km_per_px == pytest.approx(21.3, abs=0.4)
        assert accessibility_faults(page) == []

        page.locator("#map").focus()
        for key in ("Tab", "ArrowLeft", "ArrowRight", "Enter"):
            page.keyboard.press(key)
        expect(total).to_have_text("1 event at the chosen point", **SOON)
        expect(page.locator(".where")).to_have_text("from front 0°, at 17.0000° S, 179.9000° W")
        expect(east).to_be_focused()
        page.keyboard.press("+")
        expect(page.locator("#mapped")).to_contain_text("1 event in view", **SOON)
        page.reload()
        expect(points).to_have_count(1, **SOON)
        page.get_by_role("button", name="Show all").click()
        expect(points).to_have_count(2, **SOON)
        page.get_by_role("button", name="All places").click()
        expect(total).to_have_text("5 events, by arrival", **SOON)

        # A drag that begins on a point moves the map, and does not choose the point.
        west.hover()
        box = west.bounding_box()
        page.mouse.down()
        page.mouse.move(box["x"] + box["width"] / 2 + 20, box["y"] + box["height"] / 2, steps=2)
        page.mouse.up()
        assert (left_of(west) - box["x"], "area" in page.url) == (pytest.approx(20, abs=1.5), False)

        page.locator("#class").select_option("dog")
        page.get_by_role("button", name="Show all").click()
        expect(page.locator("#mapped")).to_have_text("None of these events has a place.", **SOON)
        page.get_by_text("1 other version").first.click()
        page.get_by_role("button", name="1 other version").click()
        expect(page.locator("#devices b")).to_have_text(["bus"], **SOON)


def test_a_phone_pinches_and_taps_and_the_tiles_get_no_token(url, browser):
    tile_server, asked = flask.Flask("tiles"), []
    tile_server.config["MAX_CONTENT_LENGTH"] = 1

    @tile_server.get("/<int:z>/<int:x>/<int:y>")
    def tile(z, x, y):
        asked.append((2**z, x, f"{flask.request.url} {flask.request.headers}"))
        return TILE, {"Access-Control-Allow-Origin": "*", "Content-Type": "image/svg+xml"}

    with (
        serving(tile_server, LOOPBACK) as tiles,
        serving(
            make_app(url, None, TOKEN, parse_tiles(tiles.url + "{z}/{x}/{y}", HOSTILE)), LOOPBACK
        ) as server,
        browser.new_page(has_touch=True, viewport={"width": 360, "height": 900}) as phone,
    ):
        phone.goto(f"{server.url}?tab=events&token={TOKEN}")
        expect(points := phone.locator(".point")).to_have_count(2, **SOON)
        phone.wait_for_function("() => [...document.images].every((x) => x.naturalWidth)")
        expect(phone.locator(".credit")).to_have_text(HOSTILE)
        assert phone.evaluate("document.documentElement.scrollWidth") <= 360
        side = max(asked)[0]
        assert {x for each, x, _ in asked if each == side} >= {0, side - 1}
        assert all(x < each for each, x, _ in asked)
        assert not any("Cookie" in said or "secret" in said for *_, said in asked)

        touch, top = phone.context.new_cdp_session(phone), phone.locator("#map").bounding_box()["y"]
        for kind, lefts in (("Start", (30, 330)), ("Move", (170, 190)), ("End", ())):
            fingers = [{"x": x, "y": top + 100} for x in lefts]
            touch.send("Input.dispatchTouchEvent", {"type": f"touch{kind}", "touchPoints": fingers})
        expect(points).to_have_text(["4"], **SOON)
        points.tap()
        expect(phone.locator("#events li")).to_have_count(4, **SOON)
