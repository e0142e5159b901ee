"""What marks may and may not hold back, and what becomes of them when the model changes."""

import io
import json
import shutil
import sqlite3
import zipfile
from contextlib import closing

import pytest
from playwright.sync_api import expect

from earmark.demo.sounds import make_scene, to_wav
from earmark.events import Event
from earmark.inference.store import load_model
from earmark.tables.review import read_review
from earmark_host.fleet.operator import split_model
from helpers import copy_model, earmark, table_events
from rig.device import Device
from rig.forgery import Managed
from rig.page import Page
from rig.waiting import wait_for

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def marked_once(tmp_path_factory, scene):
    folder = tmp_path_factory.mktemp("marked")
    with Device("--input=-", "--web=0", "--clips", "--state-dir", folder / "state") as device:
        page = Page(device)
        device.feed(scene)
        for event in page.ended_events(3):
            mark = "right" if event["label"] == "siren" else "wrong"
            assert page.ask(f"api/events/{event['id']}/mark", {"mark": mark})["mark"] == mark
        zipfile.ZipFile(io.BytesIO(page.read("marks.zip"))).extractall(folder)
        assert device.stop() == 0
    return folder


@pytest.fixture
def marked(marked_once, tmp_path):
    """A device's `state` and its downloaded `marks`: the siren is right, and the rest wrong."""
    return shutil.copytree(marked_once, tmp_path / "marked")


def detected(path, *more):
    result = earmark("detect", path, *more)
    assert result.returncode == 0, result.stderr
    return table_events(result.stdout)


def labels(events):
    return [event.label for event in events]


def test_a_mark_on_one_class_never_counts_against_another(marked, scene_wav):
    lesson = json.loads((path := marked / "marks/lesson.json").read_text())
    by_label = {each["label"]: each for each in lesson["examples"]}
    # The alarm was marked as no horn, and other sounds were marked right and wrong as alarms.
    lesson["examples"] = [
        by_label["alarm"] | {"label": "horn"},
        by_label["siren"] | {"label": "alarm", "is_right": False},
        by_label["horn"] | {"label": "alarm", "is_right": True},
    ]
    path.write_text(json.dumps(lesson))
    assert "alarm" in labels(detected(scene_wav, "--lesson", path))


@pytest.mark.parametrize(
    ("spans_s", "reported_by_s"),
    [([(2, 22)], 8), ([(x, x + 2.5) for x in range(2, 22, 4)], 11)],
    ids=["steady", "in bursts"],
)
def test_a_sound_that_is_sure_and_goes_on_is_reported(marked, tmp_path, spans_s, reported_by_s):
    script = [Event("alarm", *span) for span in (*spans_s, (34, 37))]
    (path := tmp_path / "a.wav").write_bytes(to_wav(make_scene(script, 40)))
    alarms = [x for x in detected(path, "--lesson", marked / "marks") if x.label == "alarm"]
    assert 3 < alarms[0].onset_s < reported_by_s
    # It is reported to its end, and a brief one after a long pause is held back again.
    assert alarms[-1].offset_s == pytest.approx(spans_s[-1][1], abs=0.6)


def test_no_mark_holds_back_a_class_that_is_always_reported(marked, scene, tmp_path, page):
    def protect(card):
        next(x for x in card["classes"] if x["label"] == "alarm")["always_reported"] = True

    model = copy_model(tmp_path, change=protect)
    with Device(
        "--input=-", "--web=0", "--state-dir", marked / "state", "--model", model
    ) as device:
        api = Page(device)
        device.feed(scene)
        held = [x["label"] for x in api.ended_events(6) if x.get("held_back")]
        assert held == ["horn"]
        assert [x["label"] for x in device.printed[1::2]] == ["siren", "alarm"]
        page.goto(api.url)
        expect(page.locator("#events li")).to_have_count(6)
        expect(page.locator("#events .always")).to_have_text(["always reported"])


def test_the_download_keeps_another_classs_event_in_a_wrong_events_clip(tmp_path):
    script = [Event("alarm", 2, 5), Event("alarm", 12, 15.5), Event("horn", 16.5, 17.7)]
    with Device("--input=-", "--web=0", "--clips", "--state-dir", tmp_path / "state") as device:
        api = Page(device)
        device.feed(make_scene(script, 22))
        first, _, horn = api.ended_events(3)
        api.ask(f"api/events/{first['id']}/mark", {"mark": "right"})
        api.ask(f"api/events/{horn['id']}/mark", {"mark": "wrong"})
        zipfile.ZipFile(io.BytesIO(api.read("marks.zip"))).extractall(tmp_path)
    alarm, wrong = read_review(tmp_path / "marks/review.tsv")[horn["clip"].removeprefix("clips/")]
    assert (alarm.event.label, alarm.review, wrong.review) == ("alarm", "unchecked", "rejected")
    assert (alarm.event.onset_s, alarm.event.offset_s) == (0, pytest.approx(1, abs=0.4))


def settled(api):
    wait_for(lambda: not api.ask("api/marks")["waiting"], "the marks to be worked out", 60)
    return api.ask("api/marks")


def held_back(device, api, scene, earlier):
    device.feed(scene)
    return [x["label"] for x in api.ended_events(earlier + 3) if x.get("held_back")]


def test_a_mark_taken_away_can_be_put_back_for_a_week(marked, scene):
    shutil.rmtree((state := marked / "state") / "clips")
    (config := marked / "a.toml").write_text("web.history_events = 100")
    start = ("--input=-", "--web=0", "--state-dir", state, "--config", config)

    def alter(sql):
        with closing(sqlite3.connect(state / "history.sqlite")) as database, database:
            database.execute(sql)

    def clips():
        return sorted(path.name.split("_")[1] for path in state.glob("marks/*"))

    # The three marked events are now far beyond the history's quota.
    alter("""INSERT INTO events (number, id, label, score, onset_ms, offset_ms, model, held_back)
        VALUES (1000, 'later', 'dog', 1, 0, 1, 'general', 0)""")
    with Device(*start) as device:
        api = Page(device)
        ids = {x["label"]: x["id"] for x in api.ended_events(4)}
        for label in ("siren", "horn"):
            assert "mark" not in api.ask(f"api/events/{ids[label]}/mark", {"mark": None})
        device.feed(scene)
        assert device.finish() == 0
    with Device(*start) as device:
        api = Page(device)
        assert api.ask(f"api/events/{ids['siren']}/mark", {"mark": "right"})["mark"] == "right"
        assert api.ask("api/marks")["with_clips"] == 2
        assert device.stop() == 0
    assert clips() == ["alarm", "horn", "siren"]
    alter("UPDATE unmarked SET at_unix_s = at_unix_s - 7 * 86400, was_clock_synced = 1")
    with Device(*start):
        wait_for(lambda: clips() == ["alarm", "siren"], "the horn's clip to go")


def test_marks_outlive_the_model_and_the_clips_quota(marked, scene, page):
    def start(model):
        return Device("--input=-", "--web=0", "--state-dir", marked / "state", "--model", model)

    shutil.rmtree(marked / "state/clips")
    next((marked / "state/marks").glob("*_alarm_*")).write_bytes(b"fLaC, damaged")
    with start("general-lite") as device:
        summary = settled(api := Page(device))
        assert (summary["count"], summary["teaching"], summary["lost"]) == (3, 2, 1)
        device.wait_for_log("could not be carried over to this model: 1.")
        page.goto(f"{api.url}#teach")
        expect(page.locator("#lesson")).to_have_text("It has learned from 2 marks.")
        expect(page.locator("#lost")).to_contain_text("1 mark could not be carried over")
        assert held_back(device, api, scene, 3) == ["horn"]
        assert device.stop() == 0
    # What was worked out is kept, and so is what the first model heard.
    shutil.rmtree(marked / "state/marks")
    with start("general-lite") as device:
        assert settled(Page(device))["teaching"] == 2
    with start("general") as device:
        api = Page(device)
        assert settled(api)["teaching"] == 3
        page.goto(f"{api.url}#teach")
        expect(page.locator("#at-risk")).to_contain_text("3 marks have no clip")


def test_an_earlier_models_event_can_still_be_marked(tmp_path, scene):
    arguments = ("--input=-", "--web=0", "--clips", "--state-dir", tmp_path)
    with Device(*arguments) as device:
        device.feed(scene)
        _, horn, _ = Page(device).ended_events(3)
        assert device.stop() == 0
    with Device(*arguments, "--model=general-lite") as device:
        api = Page(device)
        api.ask(f"api/events/{horn['id']}/mark", {"mark": "wrong"})
        assert settled(api)["teaching"] == 1
        assert held_back(device, api, scene, 3) == ["horn"]


def test_marks_follow_a_model_that_is_deployed(marked, scene):
    with Managed(marked, "[web]\nport = 0") as managed:
        api = Page(device := managed.start())
        chunks = split_model(load_model("general-lite"))
        managed.send_model(managed.signed(chunks), chunks, "applied")
        device.wait_for_log("worked out again from their clips: 3.")
        assert held_back(device, api, scene, 3) == ["horn", "alarm"]


def test_detect_works_a_lesson_out_again_for_another_model(marked, scene_wav):
    arguments = ("--model=general-lite", "--lesson", marked / "marks")
    assert labels(detected(scene_wav, *arguments)) == ["siren"]
    next((marked / "marks").glob("*_alarm_*")).unlink()
    result = earmark("detect", scene_wav, *arguments)
    assert labels(table_events(result.stdout)) == ["siren", "alarm"]
    assert "general-lite cannot learn from: 1." in result.stderr
