import time

import msgspec
import pytest
from playwright.sync_api import expect

from earmark.device.input_health import InputHealth
from earmark.messages.result import ResultMessage, Segment, Timeline
from earmark.recordings.flac import ClipAudio, encode_flac
from earmark_host.fleet.dashboard import make_app
from earmark_host.fleet.simulation import event_pair, health
from earmark_host.serving.store import StemStore
from helpers import assert_refused, earmark, store
from rig.browser import accessibility_faults
from rig.device import Program

HOSTILE = "\"><img src=x onerror=alert(1)>&'"
LONG = "__proto__" + "W" * 55
TOKEN = "a long enough secret"


@pytest.fixture
def url(tmp_path, scene):
    url, now_s = f"sqlite:///{tmp_path}/fleet.db", time.time()
    timeline = Timeline(
        duration=2, recogniser="", tagger="", segments=[Segment("speech", 0, 1, HOSTILE)]
    )
    result = ResultMessage(id="../1", device="", label="", stems="../..", timeline=timeline)
    store(
        url,
        (f"{HOSTILE}/health", health("", state="silent", problems=[HOSTILE])),
        (f"{HOSTILE}/event", event_pair("", HOSTILE, now_s - 60, id="../1")[1]),
        (f"{HOSTILE}/result", msgspec.json.encode(result)),
        (f"{LONG}/event", event_pair("", "constructor", now_s - 7_200)[1]),
        (f"{LONG}/status", b"offline"),
    )
    StemStore(tmp_path / "stems", 1e9).begin(HOSTILE, "../1", encode_flac(ClipAudio(scene, 16_000)))
    return url


def test_it_shows_filters_plays_and_follows_on_a_phone(url, tmp_path, page):
    arguments = ("fleet", "dashboard", "--db", url, "--stems", tmp_path / "stems", "--port=0")
    with Program(*arguments, environment={"EARMARK_DASHBOARD_TOKEN": TOKEN}) as server:
        address, requests = server.first_line(), []
        assert address.startswith("http://127.0.0.1:")
        page.on("request", lambda request: requests.append(request.url))
        page.set_viewport_size({"width": 360, "height": 700})
        page.goto(address)
        page.get_by_label("Token").fill(TOKEN)
        page.get_by_role("button", name="Sign in").click()
        expect(page.locator("#devices b")).to_have_text([HOSTILE, LONG])
        expect(page.locator("#troubles :is(.bad, .warn)")).to_have_text(["1 deaf", "1 offline"])
        assert page.evaluate("document.documentElement.scrollWidth") <= 360
        assert page.locator("#devices li").first.bounding_box()["y"] < 600
        page.get_by_role("button", name="Events", exact=True).click()
        assert page.locator("#events li").first.bounding_box()["y"] < 600
        expect(page.locator("#events q")).to_have_text(HOSTILE)
        expect(page.locator("#legend > span")).to_have_text([f"{HOSTILE} 2 s", "constructor 2 s"])
        assert page.evaluate("document.documentElement.scrollWidth") <= 360

        page.get_by_role("button", name="Play").click()
        expect(page.locator("#playing")).to_contain_text(f"{HOSTILE} on {HOSTILE}, ")
        page.wait_for_function("() => $('player').currentTime > 0.1")
        assert accessibility_faults(page) == []

        for name in (LONG, HOSTILE):
            page.goto(address)
            page.locator("#devices a").filter(has_text=name).click()
            expect(page.locator("h1")).to_have_text(name)
            expect(page.locator("#events li")).to_have_count(1)
            expect(page.locator("#now")).to_contain_text("offline" if name == LONG else HOSTILE)
            assert page.evaluate("document.documentElement.scrollWidth") <= 360
        assert requests
        assert all(each.startswith((address, "data:")) for each in requests)
    expect(page.locator("#link")).to_contain_text("Out of date")


def test_who_may_read_it(url, tmp_path):
    assert_refused(
        earmark("fleet", "dashboard", "--db", url, "--host=192.0.2.1"), 2, "needs a token"
    )
    client = make_app(url, tmp_path / "stems", TOKEN).test_client()
    for path in (
        "/",
        "/api/events",
        "/api/events.csv",
        "/api/events.geojson",
        "/api/map",
        "/api/devices",
        "/audio",
        "/api/activity?token=é",
    ):
        assert client.get(path).status_code == 401
    assert (
        client.get("/api/events", headers={"Authorization": f"Bearer {TOKEN}"}).status_code == 200
    )
    client = make_app(url, tmp_path / "stems", None).test_client()
    assert client.get("/api/events", headers={"Host": "elsewhere.example"}).status_code == 403
    assert client.get("/audio?device=..&id=.&part=../fleet.db").status_code == 404
    assert client.get("/api/activity?hours=-1&until=1e99&device=%00").status_code == 200


def test_a_folder_of_stems_must_exist(url, tmp_path):
    result = earmark("fleet", "dashboard", "--db", url, "--port=0", "--stems", tmp_path / "stem")
    assert_refused(result, 2, "no folder")


def test_a_long_request_gets_413_and_a_damaged_database_503(tmp_path):
    (tmp_path / "fleet.db").write_text("no database" * 99)
    client = make_app(f"sqlite:///{tmp_path}/fleet.db", None, TOKEN).test_client()
    assert client.post("/", data={"token": "x" * 4_096}).status_code == 413
    answer = client.get("/api/events", headers={"Authorization": f"Bearer {TOKEN}"})
    assert (answer.status_code, list(answer.json)) == (503, ["error"])


def test_the_demo_shows_every_state(page):
    kinds = ("deaf", "full disk", "offline", "certificate expiring", "backlog", "clock not set")
    with Program("demo", "--dashboard") as demo:
        page.goto(demo.first_line().split()[-3])
        expect(page.locator("#troubles :is(.bad, .warn)")).to_have_text(
            [f"1 {kind}" for kind in kinds], timeout=30_000
        )
        expect(page.locator(".point").first).to_be_visible(timeout=30_000)
        expect(page.locator("#events li")).to_have_count(40, timeout=30_000)
        assert demo.stop() == 0
    assert "Traceback" not in demo.log


def test_inputs_show_and_filter_and_many_classes_keep_the_legend_short(tmp_path, page):
    url, now_s = f"sqlite:///{tmp_path}/many.db", time.time()
    porch = InputHealth([], HOSTILE).report()
    species = [event_pair("", f"Owl {n}", now_s - 9, input="pond")[1] for n in [*range(300), 299]]
    cat = event_pair("", "Cat", now_s - 5, input=HOSTILE, scientific_name=HOSTILE)[1]
    store(url, ("van/health", health("", inputs=[porch])), *(("van/event", x) for x in species))
    store(url, ("van/event", cat))
    with Program("fleet", "dashboard", "--db", url, "--port=0") as server:
        page.goto(server.first_line())
        expect(page.locator("#devices small")).to_have_text([f"general, {HOSTILE}: starting"])
        legend = page.locator("#legend > span")
        expect(legend).to_have_count(21)
        expect(page.locator("#places")).to_be_hidden()
        expect(legend.first).to_have_text("Owl 299 4 s")
        expect(legend.last).to_have_text("281 other classes 9.4 min")
        page.locator("#input").select_option(HOSTILE)
        expect(page.locator("#events :is(i, .input)")).to_have_text([HOSTILE, HOSTILE])
        expect(legend).to_have_text(["Cat 2 s"])
    rows = earmark("fleet", "events", "--db", url, "--input", "pond").stdout.splitlines()
    assert (len(rows), rows[1].split("\t")[rows[0].split("\t").index("input")]) == (302, "pond")
