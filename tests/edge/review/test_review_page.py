import shutil

import pytest
from playwright.sync_api import expect

from earmark.tables.review import read_review
from earmark.tables.writing import delimited
from helpers import assert_refused, earmark
from rig.device import Program

pytestmark = pytest.mark.slow

HOSTILE = "=\"><img src=x onerror=alert(1)>&'"
FIRST, SECOND = "a #?%<b>_20260302_235950.wav", "b_20260304_061407.wav"
PLAYING = (
    "() => { const a = document.querySelector('audio'); return !a.paused && a.currentTime > 0 }"
)


@pytest.fixture
def card(tmp_path, scene_wav):
    for name in ("0_20260301_000000.wav", FIRST, SECOND):
        shutil.copy(scene_wav, tmp_path / name)
    (tmp_path / "bad.wav").touch()
    rows = [(FIRST, 1, 16, HOSTILE, 0.5)]
    rows += [(SECOND, n / 10, n / 10 + 1, "dog", 0.6 + n / 1_000) for n in range(120)]
    header = ("filename", "onset", "offset", "event_label", "score")
    (tmp_path / "found.tsv").write_text(delimited([header, *rows], "\t"))
    return tmp_path


def reviews(card):
    rows = (each for own in read_review(card / "review.tsv").values() for each in own)
    return [(x.event.label, x.review) for x in rows if x.review != "unchecked"]


def test_a_card_is_checked_by_keyboard_and_reopens_as_it_was_left(card, page):
    page.set_viewport_size({"width": 1_366, "height": 768})
    chosen = page.locator("#rows .chosen")
    with Program("review", card, card / "found.tsv", "--web=0") as server:
        page.goto(address := server.first_line())
        expect(chosen.locator("td")).to_have_text(
            [HOSTILE, FIRST, "2026-03-02 23:59:51", "15 s", "0.50", ""]
        )
        expect(page.locator("#recording option:checked")).to_have_text(FIRST)
        expect(page.locator("#errors")).to_contain_text("1 file could not be read")
        page.wait_for_function("() => source.drawn.length")
        page.keyboard.press("c")
        page.wait_for_function(PLAYING)
        for key in "xxur":
            page.keyboard.press(key)
        page.keyboard.type("fox\n")
        expect(page.locator("#saved")).to_have_text("Saved to review.tsv")
        assert reviews(card) == [(HOSTILE, "confirmed"), ("dog", "rejected"), ("fox", "corrected")]

        page.get_by_role("button", name="Score").click()
        page.locator("#rows tr").nth(30).click()
        for _ in range(25):
            page.keyboard.press("k")
        for part in (chosen, page.locator("#timeline"), page.locator("#recording")):
            expect(part).to_be_in_viewport(ratio=0.95)
        left = chosen.inner_text()
        assert server.stop() == 0
    with Program("review", card, f"--web={address.split(':')[2][:-1]}") as server:
        page.goto(server.first_line())
        expect(chosen).to_have_text(left, use_inner_text=True)
        expect(page.locator("#summary")).to_contain_text("3 checked")


def test_time_active_is_shown_by_day_and_a_day_can_be_chosen(card, page):
    page.set_viewport_size({"width": 360, "height": 700})
    with Program("review", card, "--web=0") as server:
        page.goto(server.first_line())
        page.select_option("#by", "day")
        expect(page.locator("#hours .stack")).to_have_count(4)
        titles = page.locator("#hours .stack").evaluate_all("all => all.map(x => x.title)")
        assert titles == [
            "2026-03-01: nothing",
            f"2026-03-02: {HOSTILE} 9 s",
            f"2026-03-03: {HOSTILE} 6 s",
            "2026-03-04: dog 2 min",
        ]
        page.locator("#hours .stack").nth(1).press("Enter")
        expect(page.locator("#rows tr")).to_have_count(1)
        assert page.evaluate("document.documentElement.scrollWidth") <= 360

        server.kill()
        page.click("#confirm")
        expect(page.locator("#saved")).to_contain_text("1 edit not saved")
        page.evaluate("source.unsaved = []")  # or the browser would ask before it closes


def test_what_it_refuses(card, tmp_path_factory):
    assert_refused(earmark("review", card, "--web=0.0.0.0:0"), 2, "needs a token")
    assert_refused(earmark("review", tmp_path_factory.mktemp("empty")), 1, "no recordings")
    (card / "other.tsv").write_text("lost.wav\t1\t2\towl\n")
    assert_refused(
        earmark("review", card, card / "other.tsv"), 1, "lost.wav", "labels no recording"
    )
