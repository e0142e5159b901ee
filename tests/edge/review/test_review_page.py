import re
import shutil
import time

import numpy as np
import pytest
import soundfile
from playwright.sync_api import expect

from earmark.tables.review import read_review
from earmark.tables.writing import delimited
from helpers import assert_refused, earmark
from rig.browser import accessibility_faults
from rig.device import Program

pytestmark = pytest.mark.slow

HOSTILE = "=\"><img src=x onerror=alert(1)>&'"
SPECIES = "Rufous-crowned Eremomela of the Western Highlands"
FIRST, SECOND = "site 1/a #?%<b>_20260302_235950.wav", "site 10/b_20260304_061407.wav"
NIGHT = "wood/20260305_010000.wav"
PLAYING = (
    "() => { const a = document.querySelector('audio'); return !a.paused && a.currentTime > 0 }"
)


def write_card(folder, scene_wav):
    for name in (FIRST, SECOND, NIGHT):
        (folder / name).parent.mkdir()
    for name in ("site 1/0_20260301_000000.wav", FIRST, SECOND):
        shutil.copy(scene_wav, folder / name)
    soundfile.write(folder / NIGHT, np.zeros(600 * 4_000, "h"), 4_000)
    (folder / "bad.wav").touch()
    rows = [(FIRST, 1, 16, HOSTILE, 0.5)]
    rows += [(SECOND, n / 10, n / 10 + 1, "dog", 0.6 + n / 1_000) for n in range(120)]
    rows += [(NIGHT, onset_s, onset_s + 2, SPECIES, 0.4) for onset_s in (10, 500, 700)]
    header = ("filename", "onset", "offset", "event_label", "score")
    (folder / "found.tsv").write_text(delimited([header, *rows], "\t"))
    return folder


@pytest.fixture(scope="module")
def card(tmp_path_factory, scene_wav):
    return write_card(tmp_path_factory.mktemp("card"), scene_wav)


@pytest.fixture(scope="module")
def server(card):
    with Program("review", card, card / "found.tsv", "--web=0") as running:
        yield running


@pytest.fixture
def tab(card, server, page):
    """The page, with nothing checked yet."""
    (card / "review.tsv").unlink(missing_ok=True)
    page.set_viewport_size({"width": 1_366, "height": 650})
    return opened(page, server.first_line())


def opened(page, address):
    page.goto(address)
    page.wait_for_selector("#rows .chosen")
    return page


def saved(tab, card):
    """The checked rows of the table, once the page says that they are saved."""
    expect(tab.locator("#saved")).to_have_text("Saved to review.tsv", timeout=15_000)
    rows = (each for own in read_review(card / "review.tsv").values() for each in own)
    checked = ((each.event, each.review) for each in rows if each.review != "unchecked")
    return [(event.label, event.onset_s, event.offset_s, review) for event, review in checked]


def press_at(tab, part):
    """Aims, and takes as long over the click as a hand does."""
    box = part.bounding_box()
    tab.mouse.click(box["x"] + box["width"] / 2, box["y"] + box["height"] / 2, delay=80)


def test_a_card_is_checked_by_keyboard_and_reopens_as_it_was_left(tab, card, server):
    chosen = tab.locator("#rows .chosen")
    expect(chosen.locator("td")).to_have_text(
        [HOSTILE, "site 1", "2026-03-02 23:59:51", "15 s", "0.50", ""]
    )
    expect(tab.locator("#recording option:checked")).to_have_text(FIRST)
    expect(tab.locator("#errors")).to_contain_text("1 file could not be read")
    expect(tab.locator("#notices")).to_contain_text("1 event is past the recording's end")
    assert f"1 event begins after the recording's end, the first in {NIGHT}" in server.log
    tab.keyboard.press("c")
    tab.wait_for_function(PLAYING)
    tab.keyboard.type("xxurfox\n")
    # Rejecting and confirming keeps the correction, and "DOG" is the class that is there.
    tab.keyboard.type("xkcrDOG\nc")
    assert saved(tab, card) == [
        (HOSTILE, 1, 16, "confirmed"),
        ("dog", 0, 1, "rejected"),
        ("fox", 0.1, 1.1, "corrected"),
        ("dog", 0.2, 1.2, "confirmed"),
    ]
    expect(tab.get_by_label("dog (118)")).to_be_checked()

    tab.get_by_role("button", name="Score").click()
    tab.locator("#rows tr").nth(30).click()
    tab.keyboard.type(16 * "k")
    for part in (chosen, tab.locator("#timeline"), tab.locator("#recording")):
        expect(part).to_be_in_viewport(ratio=0.95)
    left = chosen.inner_text()
    tab.reload()
    expect(chosen).to_have_text(left, use_inner_text=True)
    expect(tab.locator("#summary")).to_contain_text("4 checked")


def test_keys_and_clicks_reach_the_event_that_is_shown(tab, card):
    tab.keyboard.type("/eremo\nc")
    tab.click("#state")
    tab.keyboard.press("ArrowDown")
    tab.keyboard.press("Enter")
    tab.keyboard.press("c")
    expect(tab.locator("#state")).to_have_value("unchecked")
    expect(tab.locator("#rows .chosen")).to_contain_text("past the end")
    expected = [(SPECIES, 10, 12, "confirmed"), (SPECIES, 500, 502, "confirmed")]
    assert saved(tab, card) == expected

    tab.click("#clear")
    tab.select_option("#recording", label=SECOND)
    tab.click("#next")
    tab.dblclick("#confirm")
    tab.keyboard.type("rfox")
    press_at(tab, tab.locator("#rows tr").nth(5))
    expect(tab.locator("#onset")).to_have_value("0.4")
    tab.keyboard.press("r")
    for text in ("14", "16.5\n"):
        tab.keyboard.press("Tab")
        tab.keyboard.type(text)
    tab.keyboard.press("Escape")
    tab.keyboard.type("c0acrow\n")
    assert saved(tab, card) == [
        ("dog", 0, 1, "confirmed"),
        ("fox", 0.1, 1.1, "corrected"),
        ("crow", pytest.approx(9.5, abs=0.01), pytest.approx(10.45, abs=0.01), "added"),
        ("dog", 14, 16.5, "corrected"),
        *expected,
    ]

    box = tab.locator("#timeline").bounding_box()
    y = box["y"] + 8 + tab.evaluate("timeline.topOf('crow')")
    tab.mouse.move(box["x"] + box["width"] * 10 / 19, y)
    tab.mouse.down()
    tab.mouse.move(box["x"] + box["width"] * 13 / 19, y, steps=2)
    tab.mouse.up()
    assert saved(tab, card)[2][1:3] == pytest.approx((12.5, 13.45), abs=0.05)


def test_play_plays_what_is_in_view_and_says_what_that_is(tab):
    status, held = tab.locator("#status"), []
    tab.keyboard.type("swood\n ")
    expect(status).to_have_text(f"Playing {SPECIES} at 01:00:10")
    tab.keyboard.type("++g01:05\n")
    expect(tab.locator("#confirm")).to_be_disabled()
    with tab.expect_request(re.compile(r"/sound.*&start=300&")):
        tab.keyboard.press(" ")
    expect(status).to_have_text("Playing from 01:05:00")
    tab.wait_for_function("() => timeline.start > 301")
    tab.keyboard.press(" ")
    expect(status).to_contain_text("Paused at 01:05:0")
    paused_s = tab.evaluate("timeline.playhead")
    with tab.expect_request(re.compile(rf"/sound.*&start={paused_s}&")):
        tab.keyboard.press(" ")
    tab.keyboard.type(" j")
    expect(tab.locator("#onset")).to_have_value("500")

    # The playhead and the selection are left behind, and A adds to what is in view.
    tab.keyboard.press(" ")
    for _ in range(4):
        tab.keyboard.press("ArrowRight")
    expect(tab.locator("#rows .chosen")).to_have_count(0)
    tab.keyboard.type("a\n")
    expect(tab.locator("#onset")).to_have_value("517")

    tab.route(re.compile("&whole"), lambda route: held.append(route))
    tab.keyboard.press("0")
    expect(tab.locator("#picture-note")).to_contain_text("Rough sketch")
    tab.unroute_all()
    tab.keyboard.type(6 * "+")
    expect(tab.locator("#picture-note")).to_be_hidden()


def test_a_held_key_undoes_one_edit(tab, card):
    tab.keyboard.type("ccc")
    for _ in range(3):
        tab.keyboard.down("u")
    assert len(saved(tab, card)) == 2


def test_only_the_main_button_drags(tab):
    box = tab.locator("#timeline").bounding_box()
    x, y = (
        box["x"] + box["width"] / 2,
        box["y"] + 8 + tab.evaluate("timeline.topOf(timeline.lanes[0])"),
    )
    tab.mouse.move(x, y)
    tab.mouse.down(button="right")
    tab.mouse.move(x + 60, y, steps=2)
    tab.mouse.up(button="right")
    expect(tab.locator("#onset")).to_have_value("1")


def test_the_view_does_not_turn_away_from_a_label_that_is_being_typed(tab, card):
    tab.keyboard.type("swood\n")
    canvas = tab.locator("#timeline")
    canvas.click(position={"x": 0.9 * canvas.bounding_box()["width"], "y": 30})
    tab.keyboard.type("rbl")
    tab.wait_for_function("() => !player.isPlaying || timeline.playhead > 15.1")
    tab.keyboard.type("ackcap\n")
    assert saved(tab, card) == [("blackcap", 10, 12, "corrected")]


def test_undo_leaves_what_another_window_has_done_since(tab, card, server, browser):
    tab.keyboard.type("cc")
    saved(tab, card)
    with browser.new_page() as other:
        opened(other, server.first_line()).keyboard.type("krowl\n")
        saved(other, card)
    expect(tab.locator("#rows .corrected")).to_have_count(1)
    tab.keyboard.type("uu")
    assert saved(tab, card) == [("owl", 0, 1, "corrected")]


def test_the_filter_is_in_the_address_and_the_page_fits_a_laptop(tab):
    summary, rows = tab.locator("#summary"), tab.locator("#rows tr")
    expect(rows.nth(10)).to_be_in_viewport(ratio=0.95)
    expect(tab.locator("#fields")).to_be_in_viewport(ratio=1)
    tab.keyboard.type("sSite 1\n")
    expect(summary).to_contain_text("1 of 124 events")
    tab.go_back()
    tab.get_by_label("dog (120)").uncheck()
    tab.reload()
    expect(rows).to_have_count(4)
    tab.set_viewport_size({"width": 1_280, "height": 800})
    expect(rows.last.locator(".Review")).to_be_in_viewport(ratio=1)
    tab.keyboard.type("cx")
    tab.go_back()
    expect(summary).to_have_text("124 events, 2 checked.")

    tab.select_option("#by", "day")
    bars = tab.locator("#hours .stack")
    expect(bars).to_have_count(5)
    assert bars.evaluate_all("all => all.map(x => x.title)") == [
        "2026-03-01: nothing",
        f"2026-03-02: {HOSTILE} 9 s",
        f"2026-03-03: {HOSTILE} 6 s",
        "2026-03-04: dog 2 min",
        f"2026-03-05: {SPECIES} 2 s",
    ]
    bars.nth(4).press("Enter")
    expect(rows).to_have_count(3)
    assert accessibility_faults(tab) == []


def test_a_phones_first_screen_is_enough_and_two_taps_are_one_verdict(card, server, browser):
    (card / "review.tsv").unlink(missing_ok=True)
    with browser.new_page(viewport={"width": 360, "height": 700}, has_touch=True) as phone:
        opened(phone, server.first_line())
        for part in ("#timeline", "#confirm", "#fields"):
            expect(phone.locator(part)).to_be_in_viewport(ratio=1)
        # The taps carry their own times, so that a busy machine does not draw them apart.
        box, device = phone.locator("#confirm").bounding_box(), phone.context.new_cdp_session(phone)
        finger, began_s = {"x": box["x"] + 20, "y": box["y"] + 20}, time.time()
        for number, (kind, points) in enumerate(2 * [("touchStart", [finger]), ("touchEnd", [])]):
            touch = {"type": kind, "touchPoints": points, "timestamp": began_s + number / 12}
            device.send("Input.dispatchTouchEvent", touch)
        phone.tap("#more")
        expect(phone.locator("#state")).to_be_visible()
        assert saved(phone, card) == [(HOSTILE, 1, 16, "confirmed")]
        assert phone.evaluate("document.documentElement.scrollWidth") <= 360


def test_two_windows_keep_both_their_edits(tab, card, server, browser):
    with browser.new_page() as other:
        opened(other, server.first_line())
        tab.keyboard.type("cafox\n")
        other.keyboard.type("jjx")
        expect(other.locator("#summary")).to_contain_text("3 checked")
        # The addition does not move the rows until it is asked for.
        expect(other.locator("#summary")).to_contain_text("124 of 125")
        other.get_by_role("button", name="Show 1 new event").click()
        expect(other.locator("#summary")).to_have_text("125 events, 3 checked.")
        expect(tab.locator("#rows .rejected")).to_have_count(1)

        # This window has not yet heard of the other's verdict on the same event.
        other.route("**/api/revision*", lambda route: route.abort())
        tab.keyboard.type("/=\nrowl\n")
        expected = saved(tab, card)
        other.keyboard.type("/=\nx")
        expect(other.locator("#outcome")).to_contain_text("was not saved. The event has been")
        expect(other.locator("#rows tr").first).to_have_text(re.compile("^owl.*corrected$"))
    assert [row[3] for row in expected] == ["corrected", "added", "rejected"]
    assert saved(tab, card) == expected


def test_edits_outlast_a_frozen_server_a_restart_and_a_reload(card, tmp_path, scene_wav, browser):
    own = write_card(tmp_path, scene_wav)
    with browser.new_page() as tab:
        tab.on("dialog", lambda dialog: dialog.accept())
        with Program("review", own, "--web=0") as server:
            port = opened(tab, server.first_line()).evaluate("location.port")
            tab.keyboard.type("cafox\n")
            saved(tab, own)
            with server.paused():
                tab.keyboard.type("rowl\njx")
                expect(tab.locator("#link")).to_contain_text("Out of date", timeout=15_000)
                expect(tab.locator("#saved")).to_have_text("2 edits not saved")
                expect(tab.locator("#rows .rejected .Review")).to_have_text("not saved")
                expect(tab.locator("#summary")).to_contain_text("2 checked")
                server.kill()
        (card / "review.tsv").unlink(missing_ok=True)
        with Program("review", card, f"--web={port}"):
            expect(tab.locator("#link")).to_contain_text("another review", timeout=30_000)
            expect(tab.locator("#outcome")).to_contain_text("another review")
            assert not (card / "review.tsv").exists()
        with Program("review", own, f"--web={port}") as server:
            assert [row[3] for row in saved(tab, own)] == ["confirmed", "added", "rejected"]
            expect(tab.locator("#link")).to_have_text("Live")
            expect(tab.locator("#outcome")).to_be_empty()

            tab.route("**/api/edit*", lambda route: route.fulfill(status=503))
            tab.keyboard.type("cabat\n")
            tab.reload()
            expect(tab.locator("#saved")).to_have_text("3 edits not saved")
            tab.unroute_all()
            expect(tab.locator("#summary")).to_have_text("126 events, 5 checked.")
            labels = [row[0] for row in saved(tab, own)]
            assert (labels.count("owl"), labels.count("bat"), labels.count("fox")) == (1, 1, 0)
            assert server.stop() == 0


@pytest.mark.parametrize(
    ("other", "options", "hour", "words"),
    [
        ("20260302_161427.wav", [], "16", "your time zone, Australia/Brisbane"),
        ("20260302_071427.wav", ["--timezone=Europe/Paris"], "07", "Times are in Europe/Paris"),
    ],
)
def test_utc_and_local_recordings_are_on_one_clock(tmp_path, browser, other, options, hour, words):
    with soundfile.SoundFile(tmp_path / "20260302_061407.WAV", "w", 8_000, 1) as file:
        file.comment = "Recorded at 06:14:07 02/03/2026 (UTC) by AudioMoth 24F3190361DA539A"
        file.write(np.zeros(16_000))
    soundfile.write(tmp_path / other, np.zeros(16_000), 8_000)
    (tmp_path / "found.tsv").write_text(f"20260302_061407.WAV\t0\t1\towl\n{other}\t0\t1\towl\n")
    with (
        Program("review", tmp_path, "--web=0", *options) as server,
        browser.new_page(timezone_id="Australia/Brisbane") as tab,
    ):
        times = opened(tab, server.first_line()).locator("#rows .Time")
        expect(times).to_have_text([f"2026-03-02 {hour}:14:{second}" for second in ("07", "27")])
        expect(tab.locator("#zone")).to_contain_text(words)


def test_what_it_refuses(card, tmp_path):
    assert_refused(earmark("review", card, "--web=0.0.0.0:0"), 2, "needs a token")
    assert_refused(earmark("review", card, "--channel=2"), 2, "has no channel 2")
    assert_refused(earmark("review", tmp_path), 1, "no recordings")
    (other := tmp_path / "other.tsv").write_text("lost.wav\t1\t2\towl\n")
    assert_refused(earmark("review", card, other), 1, "lost.wav", "labels no recording")
