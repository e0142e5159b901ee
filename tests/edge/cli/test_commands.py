import json
import re
import shutil

import numpy as np
import pytest
import soundfile

import earmark as api
from earmark.cli.bench import inputs_text
from earmark.cli.demo import _pieces
from earmark.demo.broker import embedded_broker
from earmark.demo.sounds import RATE_HZ, to_wav
from earmark.recordings.inputs import open_recording
from helpers import (
    SCRIPT_PHASES,
    assert_refused,
    assert_scene_events,
    copy_model,
    earmark,
    phases,
    table_events,
)

pytestmark = pytest.mark.slow


def test_detect_prints_a_dcase_table_from_a_file_or_a_pipe(scene_wav):
    result = earmark("detect", scene_wav)
    assert result.stdout.startswith("filename\tonset\toffset\tevent_label\tscore\nscene.wav\t")
    assert_scene_events(table_events(result.stdout))
    with scene_wav.open("rb") as pipe:
        assert table_events(earmark("detect", "-", stdin=pipe).stdout) == table_events(
            result.stdout
        )


def test_one_bad_file_does_not_stop_or_taint_a_folder(tmp_path, scene_wav, scene):
    soundfile.write(tmp_path / "a.wav", np.append(scene[:70_000], np.nan), 16_000, "FLOAT")
    shutil.copy(scene_wav, tmp_path / "b.wav")
    result = earmark("detect", tmp_path, "-o", tmp_path / "out/events.tsv")
    assert_refused(result, 1, "a.wav", "NaN")
    assert_scene_events(table_events((tmp_path / "out/events.tsv").read_text()))


def test_each_recording_gets_its_own_audacity_table(tmp_path, scene_wav):
    paths = [tmp_path / day / "a.wav" for day in ("mon", "tue")]
    for path in paths:
        path.parent.mkdir()
        shutil.copy(scene_wav, path)
    assert_refused(earmark("detect", tmp_path, "--format", "audacity"), 2, "-o")
    earmark("detect", tmp_path, "--format", "audacity", "--classes", "horn", "-o", tmp_path / "out")
    assert (tmp_path / "out/tue/a.wav.labels.txt").read_text().split()[2:] == ["horn"]
    rows = earmark("detect", *paths, "--format", "jsonl").stdout.splitlines()
    assert {json.loads(row)["filename"] for row in rows} == set(map(str, paths))


def test_a_table_never_replaces_a_recording(scene_wav):
    assert_refused(earmark("detect", scene_wav, "-o", scene_wav), 2, "would replace")


@pytest.mark.parametrize("command", [("detect",), ("run", "--input")])
def test_each_failure_is_one_clear_message(tmp_path, scene_wav, command):
    (tmp_path / "text.wav").write_text("This is not a sound, however it is named.")
    (tmp_path / "empty.wav").touch()
    model = copy_model(tmp_path)
    model.write_bytes(model.read_bytes()[:9_999])
    missing = earmark(*command, tmp_path / "gone.wav")
    assert_refused(missing, 1, "gone.wav", "No such file")
    assert (missing.stdout, len(missing.stderr.splitlines())) == ("", 1)
    assert_refused(earmark(*command, tmp_path / "text.wav"), 1, "not audio")
    assert_refused(earmark(*command, tmp_path / "empty.wav"), 1, "is empty")
    assert_refused(earmark(*command, "-", input="This is not a sound."), 1, "not WAV")
    assert_refused(earmark(*command, scene_wav, "--model", model), 1, "damaged")
    assert_refused(earmark(*command, scene_wav, "--classes", "Siren"), 2, "Did you mean 'siren'")


def test_models_lists_the_shipped_ones():
    listed = earmark("models").stdout
    assert re.findall(r"(?m)^[\w-]+", listed) == [
        "field",
        "general",
        "general-lite",
        "general-quick",
        "music-loudness",
    ]
    assert "speech, music, siren, horn, alarm, glass_break, baby_cry, dog, bird, frog" in listed
    assert json.loads(earmark("models", "general", "--json").stdout)["format_version"] == 1


@pytest.mark.parametrize("model", ["general", "general-lite", "general-quick"])
def test_models_shows_what_each_threshold_finds_and_costs(model):
    card = json.loads(earmark("models", model, "--json").stdout)
    (rule,) = (each for each in card["classes"] if each["label"] == "siren")
    points = card["operating_points"]["siren"]
    (own,) = (each for each in points if each["threshold"] == rule["threshold"])
    assert points[0]["recall"] > points[-1]["recall"]
    assert points[0]["false_per_hour"] > points[-1]["false_per_hour"]
    shown = " ".join(earmark("models", model).stdout.split())
    assert "siren 0.5 finds" in shown
    assert (
        f"{own['threshold']}* finds {own['recall']:.0%}, {own['false_per_hour']:.2f} false" in shown
    )


@pytest.mark.parametrize("own_file", [False, True])
def test_the_demo_delivers_through_its_own_old_broker(scene_wav, own_file):
    result = earmark("demo", "--fast", *[scene_wav] * own_file)
    lines = [line.split(" ", 1) for line in result.stdout.splitlines()]
    assert [text for topic, text in lines if topic.endswith("status")] == ["online", "offline"]
    assert phases(json.loads(text) for topic, text in lines if "event" in topic) == SCRIPT_PHASES
    assert "MQTT 3.1.1" in result.stderr
    assert "page is at http://127.0.0.1:" in result.stderr
    assert len(result.stderr.splitlines()) == 4


def test_a_broker_that_lacks_mqtt_5_is_found_out(scene_wav):
    with embedded_broker() as port:
        result = earmark("check", "--input", scene_wav, "--broker", f"mqtt://127.0.0.1:{port}")
    assert "with MQTT 3.1.1" in result.stdout


def test_bench_gives_each_row():
    shown = earmark("bench").stdout
    for row in (
        r"\d times real time",
        r"\d% of one core",
        r"median \d.*siren",
        r"\d MB",
        r"ing +\d",
        r"general-lite on cpu, flat out +\d",
        r"inputs with general +.*\d% of a core each",
        r"inputs with general-lite +.*\d% of a core each",
    ):
        assert re.search(row, shown)


@pytest.mark.parametrize(
    ("load", "said"),
    [(0.01, "16, the most"), (0.05, "about 13, at 5.0%"), (0.5, "about 1,"), (0.8, "none")],
)
def test_bench_leaves_room_in_its_count_of_inputs(load, said):
    assert inputs_text(load + 1e-9).startswith(said)


def test_a_file_that_the_demo_repeats_gives_an_event_each_time(tmp_path, scene):
    (path := tmp_path / "a.wav").write_bytes(to_wav(scene[2 * RATE_HZ : 6 * RATE_HZ]))
    played, pieces = np.zeros(0, "f"), _pieces(open_recording(path), path, None)
    while len(played) < 15 * RATE_HZ:
        played = np.append(played, next(pieces))
    (path := tmp_path / "b.wav").write_bytes(to_wav(played))
    assert [event.label for event in api.detect_file(path)] == ["siren", "siren"]
