import csv
import io
import shutil
import socket
import time
import zipfile

import numpy as np
import pytest
import soundfile

from earmark.demo.sounds import RATE_HZ
from earmark.tables.review import read_review
from earmark_export.data.catalogue import find_clips
from earmark_export.data.entries import class_names
from helpers import assert_refused, earmark, scene_events, table_events
from rig.device import Device
from rig.page import Page
from rig.waiting import wait_for

pytestmark = pytest.mark.slow


@pytest.fixture
def start(tmp_path):
    return lambda *more: Device("--input=-", "--web=0", "--state-dir", tmp_path / "state", *more)


@pytest.fixture(scope="module")
def whole_steps(scene):
    """So that it sounds the same to the network each time that it is played."""
    return np.concatenate([scene, scene[: 5_120 - len(scene) % 5_120]])


def labels(messages):
    return [each["label"] for each in messages if each["phase"] == "end"]


def test_it_lists_what_was_sent_writes_nothing_while_idle_and_remembers(start, scene, tmp_path):
    def files():
        return {
            x: (x.stat().st_mtime_ns, x.stat().st_size) for x in (tmp_path / "state").rglob("*")
        }

    with start("--clips") as device:
        page = Page(device)
        device.feed(scene)
        events = page.ended_events(3)
        assert events == device.printed[1::2]
        assert page.ask("api/events") == {"events": events[::-1]}
        rows = csv.DictReader(page.read("api/events.csv?class=horn").decode().splitlines())
        assert [(x["id"], float(x["level_dbfs"])) for x in rows] == [
            (events[1]["id"], events[1]["level_dbfs"])
        ]
        before, clip = files(), f"clips/{events[0]['id']}"
        device.feed(scene[:RATE_HZ])
        assert page.read(f"{clip}.png").startswith(b"\x89PNG")
        assert soundfile.info(io.BytesIO(page.read(f"{clip}.wav"))).duration > 5
        assert page.read(f"{clip}.flac") == (tmp_path / "state" / events[0]["clip"]).read_bytes()
        for path in ("api/live", "api/marks", "api/settings", "api/activity?edges=0,1"):
            assert "error" not in page.ask(path)
        time.sleep(1.2)
        assert files() == before
        for path in ("events?before=1", "events?show=1", "activity?edges=1e9,x", "live?seen=-"):
            assert "error" in page.ask(f"api/{path}")
        for path in ("diary?edges=0,1", "levels?edges=0,99999999", "weighted-level?input=x"):
            assert "error" in page.ask(f"api/{path}")
        assert page.ask("api/events?class=%00'&limit=nan&until=inf&score=x") == {"events": []}
        device.kill()
    with start() as device:
        assert Page(device).ask("api/events") == {"events": events[::-1]}


def test_marks_teach_the_device_and_detect_and_download_for_training(
    start, whole_steps, tmp_path, scene_wav
):
    with start("--clips") as device:
        page = Page(device)
        device.feed(whole_steps)
        siren, horn, alarm = page.ended_events(3)
        page.ask(f"api/events/{siren['id']}/mark", {"mark": "right"})
        page.ask(f"api/events/{horn['id']}/mark", {"mark": "wrong"})
        assert device.stop() == 0
    earlier = {each["id"] for each in (siren, horn, alarm)}
    shutil.rmtree(tmp_path / "state/clips")  # as their quota would
    with start("--clips") as device:
        page = Page(device)
        device.feed(whole_steps)
        _, held, alarm = (x for x in page.ended_events(6) if x["id"] not in earlier)
        assert (held["label"], held["held_back"], "clip" in held) == ("horn", True, True)
        assert labels(device.printed) == ["siren", "alarm"]
        assert len(page.ask("api/events")["events"]) == 5
        page.ask(f"api/events/{alarm['id']}/mark", {"mark": "wrong", "true_label": "=oven"})
        zipfile.ZipFile(io.BytesIO(page.read("marks.zip"))).extractall(tmp_path)
        assert page.ask("api/marks/teaching", {"is_on": False})["count"] == 3
        device.feed(whole_steps)
        page.ended_events(9)
        assert labels(device.printed)[2:] == ["siren", "horn", "alarm"]

    marks = tmp_path / "marks"
    assert sorted(class_names(find_clips(marks))) == ["=oven", "siren"]
    rows = [own[0] for own in read_review(marks / "review.tsv").values()]
    assert sorted(each.review for each in rows) == ["confirmed", "corrected", "rejected"]
    confirmed = next(each.event for each in rows if each.review == "confirmed")
    assert confirmed.onset_s == pytest.approx(min(2, scene_events()[0].onset_s), abs=0.002)
    result = earmark("detect", scene_wav, "--lesson", marks)
    assert table_events(result.stdout) == table_events(earmark("detect", scene_wav).stdout)[:1]
    assert "held back 2" in result.stderr


def test_the_download_lists_marks_that_have_no_clip(start, scene):
    with start() as device:
        page = Page(device)
        device.feed(scene)
        horn = page.ended_events(3)[1]
        page.ask(f"api/events/{horn['id']}/mark", {"mark": "wrong", "true_label": "=oven"})
        text = zipfile.ZipFile(io.BytesIO(page.read("marks.zip"))).read("every-mark.csv")
    (row,) = csv.DictReader(text.decode("utf-8-sig").splitlines())
    shown = [row[name] for name in ("onset", "label", "mark", "true_label", "clip")]
    assert shown == [horn["onset"], "horn", "wrong", "'=oven", ""]


def test_settings_change_as_it_listens_and_outlive_a_restart(start, scene, tmp_path):
    with start("--threshold=horn=0.5") as device:
        page = Page(device)
        for bad, words in (
            ({"inputs": {"": {"classes": ["sirn"]}}}, "Did you mean"),
            ({"models": ["field"]}, "unknown field"),
            ({"clips": {"privacy": False}}, "unknown field"),
            ({"hours": ["sunrise to sunset"]}, "place is not known"),
        ):
            assert words in page.ask("api/settings", bad)["error"]
        assert not (tmp_path / "state/page-settings.json").exists()
        change = {"inputs": {"": {"classes": ["horn", "alarm"], "thresholds": {"horn": 0.4}}}}
        assert page.ask("api/settings", change)["inputs"][0]["thresholds"]["horn"] == 0.4
        device.feed(scene)
        assert labels(page.ended_events(2)) == ["horn", "alarm"]
        assert page.ask("api/health")["lost_audio_s"] == 0
    with start() as device:
        assert Page(device).ask("api/settings")["inputs"][0]["listened_for"] == ["horn", "alarm"]
    (tmp_path / "a.toml").write_text('[alerts]\nclasses = ["dog"]')
    with start("--config", tmp_path / "a.toml") as device:
        view = Page(device).ask("api/settings")
        assert len(view["inputs"][0]["listened_for"]) == 20
        assert "not in use" in view["problem"]


def test_browsers_that_stall_hold_up_no_event(start, scene):
    with start("--clips") as device:
        page = Page(device)
        device.feed(scene)
        request = (
            f"GET /clips/{page.ended_events(3)[0]['id']}.wav HTTP/1.1\r\nHost: localhost\r\n\r\n"
        )
        port = int(page.url.split(":")[2][:-1])
        stalled = [socket.create_connection(("127.0.0.1", port)) for _ in range(10)]
        for number, each in enumerate(stalled):
            each.sendall(request.encode() * 20 if number % 2 else request[:20].encode())
        device.feed(scene)
        wait_for(lambda: len(device.printed) == 12, "the second scene's events")
        assert device.stop() == 0
        for each in stalled:
            each.close()


def test_what_run_refuses(scene_wav):
    assert_refused(earmark("run", "--input", scene_wav, "--web=0.0.0.0:0"), 2, "needs a token")
    with socket.create_server(("127.0.0.1", 0)) as taken:
        web = f"--web={taken.getsockname()[1]}"
        assert_refused(earmark("run", "--input", scene_wav, web), 1, "Cannot listen", "in use")
        assert "is in use" in earmark("check", "--input", scene_wav, web).stdout


def test_the_page_does_not_shorten_clips(scene_wav, tmp_path):
    def clip_samples(name, *more):
        earmark("run", "--input", scene_wav, "--clips", "--state-dir", tmp_path / name, *more)
        clips = (tmp_path / name / "clips").glob("*.flac")
        return {path.name.split("_")[1]: soundfile.info(path).frames for path in clips}

    plain = clip_samples("plain")
    assert sorted(plain) == ["alarm", "horn", "siren"]
    assert clip_samples("with page", "--web=0") == plain
