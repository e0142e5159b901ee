import json
import shutil

import pytest
from playwright.sync_api import expect

from earmark.demo.sounds import make_scene, to_wav
from earmark.events import Event
from earmark.survey.runner import Workers
from earmark.survey.work import Item, Outcome
from earmark.tables.labels import read_labels
from earmark.tables.review import HEADER, read_review, review_lines
from earmark.web.report.page import AUDIO_BUDGET_S, choose_excerpts, write_report
from earmark_export.data.catalogue import find_clips
from earmark_export.data.entries import class_names
from helpers import copy_model, earmark
from rig.browser import accessibility_faults

pytestmark = pytest.mark.slow

HOSTILE = "</script><img src=x onerror=alert(1)>"
PLAYING = (
    "() => { const a = document.querySelector('audio'); return !a.paused && a.currentTime > %f }"
)


@pytest.fixture(scope="module")
def folder(tmp_path_factory, scene_wav):
    folder = tmp_path_factory.mktemp("report")
    for name in ("=1+1 <b>_20260302_061407.wav", "z_20260302_235959.wav"):
        shutil.copy(scene_wav, folder / name)
    (folder / "bad.wav").touch()
    model = copy_model(folder, change=lambda card: card["classes"][2].update(label=HOSTILE))
    earmark("detect", folder, "--model", model, "--report", folder / "report.html")
    (folder / "bad.wav").unlink()
    return folder


def test_it_works_alone_and_names_stay_text(folder, page, tmp_path):
    requests = []
    page.on("request", lambda request: requests.append(request.url.partition(":")[0]))
    page.goto(shutil.copy(folder / "report.html", tmp_path / "moved.html").as_uri())
    assert page.locator("#rows tr").count() == 6
    assert page.locator("#rows td").first.inner_text() == HOSTILE
    assert "1 file could not be read" in page.inner_text("#errors")
    stacks = page.eval_on_selector_all("#hours .stack", "all => all.map(x => x.children.length)")
    assert {hour: count for hour, count in enumerate(stacks) if count} == {0: 3, 6: 3}
    page.locator("#rows tr").nth(1).click()
    onset_s = float(page.input_value("#onset"))
    page.wait_for_function(PLAYING % onset_s)
    assert requests.count("file") == 1
    assert set(requests) <= {"file", "data", "blob"}

    page.get_by_label("horn (2)").uncheck()
    assert page.locator("#rows tr").count() == 4
    page.fill("#score", "1")
    assert page.inner_text("#summary").startswith("0 of 6 events")
    page.go_back()
    page.reload()
    expect(page.locator("#rows tr")).to_have_count(4)
    assert accessibility_faults(page) == []


def test_its_clock_is_in_the_zone_that_was_given(tmp_path, page):
    for name in ("20260302_061407Z.wav", "20260702_061407.wav"):  # in UTC, and in summer time
        (tmp_path / name).write_bytes(to_wav(make_scene([Event("siren", 0, 2)], 3)))
    earmark("detect", tmp_path, "--timezone=America/St_Johns", "--report", tmp_path / "a.html")
    page.goto((tmp_path / "a.html").as_uri())
    expect(page.locator("#zone")).to_contain_text("Times are in America/St_Johns.")
    expect(page.locator("#rows .Time")).to_contain_text(["2026-03-02 02:44", "2026-07-02 06:14"])


def test_corrections_are_saved_as_a_table_that_train_reads(folder, page):
    page.goto((folder / "report.html").as_uri())
    page.locator("#rows tr").nth(2).click()
    page.click("#delete")
    page.locator("#rows tr").first.click()
    page.fill("#label", "=owl")
    page.fill("#onset", "1.25")
    page.keyboard.press("Enter")
    page.click("#zoom-all")
    box, length_s = page.locator("canvas").bounding_box(), page.evaluate("timeline.span")
    y = box["y"] + 8 + page.evaluate("timeline.topOf('=owl')")
    page.mouse.move(box["x"] + box["width"] * float(page.input_value("#offset")) / length_s, y)
    page.mouse.down()
    page.mouse.move(box["x"] + box["width"] * 5 / length_s, y, steps=3)
    page.mouse.up()
    page.reload()
    assert page.inner_text("#summary").endswith("2 checked.")
    with page.expect_download() as download:
        page.click("#save")
    download.value.save_as(folder / "labels.tsv")
    labels = read_labels(folder / "labels.tsv")
    first, second = labels["=1+1 <b>_20260302_061407.wav"], labels["z_20260302_235959.wav"]
    assert set(class_names(find_clips(folder))) == {"=owl"}  # the others are unchecked
    assert [event.label for event in first] == ["=owl", "horn"]
    assert (first[0].onset_s, first[0].offset_s) == pytest.approx((1.25, 5), abs=0.05)
    assert len(second) == 3
    reviewed = read_review(folder / "labels.tsv")
    written = HEADER + "".join(review_lines(*each) for each in reviewed.items())
    assert (folder / "labels.tsv").read_text() == written


def test_two_tabs_keep_each_others_edits_and_those_of_an_older_report(folder, browser):
    with browser.new_context() as context:
        one, other = context.new_page(), context.new_page()
        one.goto(address := (folder / "report.html").as_uri())
        # As version 50cfdc5 kept them: an addition, and one that was taken away again.
        older = {1: {3: ["owl", 1, 2, 1, "added", None], 4: ["owl", 2, 3, 1, None, None]}}
        one.evaluate("(text) => localStorage.setItem(`edits ${card.key}`, text)", json.dumps(older))
        one.reload()
        other.goto(address)
        for tab, row, label in ((one, 0, "fox"), (other, 2, "crow")):
            tab.locator("#rows tr").nth(row).click()
            tab.keyboard.type(f"ca{label}\n")
        expect(one.locator("#summary")).to_contain_text("5 checked")
        with one.expect_download() as download:
            one.click("#save")
        rows = [each for own in read_review(download.value.path()).values() for each in own]
        assert sorted(x.event.label for x in rows if x.review == "added") == ["crow", "fox", "owl"]
        assert [each.review for each in rows].count("confirmed") == 2

        other.evaluate("Storage.prototype.setItem = () => { throw new Error('Full') }; 0")
        other.locator("#rows tr:has(.Review:empty)").first.click()
        other.keyboard.press("x")
        expect(other.locator("#rows .rejected .Review")).to_have_text("not saved")
        expect(other.locator("#summary")).to_contain_text("5 checked")


def test_a_long_reports_sound_is_drawn_only_where_it_is(page, tmp_path, scene_wav, monkeypatch):
    monkeypatch.setattr("earmark.web.report.page.AUDIO_BUDGET_S", 3)
    monkeypatch.setattr("earmark.web.report.page._COLUMN_LIMITS", (4, 4))
    found = [(Item(scene_wav, "a"), Outcome([Event("siren", 3, 4)], 18.0))]
    write_report(tmp_path / "r.html", found, [], ["siren"], 7_500, Workers())
    page.goto((tmp_path / "r.html").as_uri())
    page.click("#rows tr")
    expect(page.locator("#picture-note")).to_contain_text("no close picture")
    shades = """(time) => new Set(new Uint32Array($("timeline").getContext("2d")
        .getImageData(timeline.xOf(time), 2, 1, timeline.picturePx - 4).data.buffer)).size"""
    page.wait_for_function(f"() => ({shades})(3.5) > 1")
    assert [page.evaluate(shades, time_s) for time_s in (2, 5)] == [1, 1]


def test_thousands_of_events_draw_one_page_of_rows(page, tmp_path, scene_wav, monkeypatch):
    monkeypatch.setattr("earmark.web.report.page.AUDIO_BUDGET_S", 3)
    events = [Event("ab"[n % 2], n / 1_000, n / 1_000 + 0.5, 1 - n / 10_000) for n in range(10_000)]
    found = [(Item(scene_wav, "a"), Outcome(events, 18.0))]
    write_report(tmp_path / "r.html", found, [], "ab", 7_500, Workers())
    page.goto((tmp_path / "r.html").as_uri())
    assert page.evaluate("document.querySelectorAll('*').length") < 600
    # This is beyond the budget, so it is played from the recording itself.
    page.locator("canvas").click(
        position={"x": 0.8 * page.locator("canvas").bounding_box()["width"], "y": 50}
    )
    page.wait_for_function(PLAYING % 14.4)


def test_a_rare_class_gets_its_share_of_the_audio():
    events = [Event("common", 20 * n, 20 * n + 9, 0.99) for n in range(999)] + [
        Event("rare", 15, 16, 0.3)
    ]
    (spans_s,) = choose_excerpts([(None, Outcome(events, 20_000))])
    assert (14.25, 16.75) in spans_s
    assert AUDIO_BUDGET_S - 10 < sum(stop - start for start, stop in spans_s) <= AUDIO_BUDGET_S
