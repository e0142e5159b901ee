"""`detect` on cards as recorders leave them, and its tables as other programs need them."""

import csv
import io
import os
import subprocess
from datetime import datetime

import numpy as np
import pytest
import soundfile
import soxr

from earmark.cli.detect import detect
from earmark.demo.sounds import RATE_HZ, to_wav
from earmark.tables.labels import read_labels
from helpers import assert_refused, assert_scene_events, earmark, invoke, scene_events, table_events
from recorders import guano, moth_comment, skipped_blocks, with_chunks
from rig.device import EARMARK
from rig.encoded import write_video

pytestmark = pytest.mark.slow


def rows(text):
    return list(csv.DictReader(io.StringIO(text), delimiter="\t"))


def test_a_run_ends_with_what_was_read_and_left_out(tmp_path, scene):
    (tmp_path / "a.wav").write_bytes(to_wav(scene))
    (tmp_path / "20260302_061407.wav").write_bytes(to_wav(0 * scene))
    write_video(tmp_path / "mute.mp4", None, RATE_HZ)
    for name in ("b.w4v", "._a.wav", "CONFIG.TXT"):
        (tmp_path / name).touch()
    result = earmark("detect", tmp_path, "--absolute-times")
    assert result.returncode == 0
    assert "061407.wav is digital silence" in result.stderr
    assert "The start of 1 of 2 recordings is unknown" in result.stderr
    assert result.stderr.splitlines()[-1] == (
        "Read 2 recordings, 38.0 s in all, 1 with warnings. Left out: 1 video with no sound; "
        "1 recording that must first be converted to WAV (.w4v); 1 hidden or system item; "
        "1 other file."
    )
    assert_refused(earmark("detect", tmp_path / "mute.mp4"), 1, "no audio")


def test_an_unreadable_folder_is_an_error_and_the_rest_go_on(tmp_path, scene):
    for day in ("day1", "day2"):
        (tmp_path / day).mkdir()
        (tmp_path / day / "a.wav").write_bytes(to_wav(scene))
    (tmp_path / "self.wav").symlink_to("self.wav")
    (tmp_path / "day2").chmod(0)
    as_a_user = ["setpriv", "--bounding-set=-dac_override,-dac_read_search"] * (os.geteuid() == 0)
    whole, alone = (
        subprocess.run(
            [*as_a_user, *EARMARK, "detect", path, "--clips", tmp_path / "clips"],
            capture_output=True,
            text=True,
        )
        for path in (tmp_path, tmp_path / "day2")
    )
    (tmp_path / "day2").chmod(0o755)
    assert_scene_events(table_events(whole.stdout))
    assert (whole.returncode, whole.stderr.count("Error:")) == (1, 2)
    assert "day2: Permission denied" in whole.stderr
    assert_refused(alone, 1, "day2: Permission denied")


def test_a_channel_is_chosen_where_two_cancel(tmp_path, scene):
    mono = soundfile.read(io.BytesIO(to_wav(scene)))[0]
    soundfile.write(path := tmp_path / "a.wav", np.stack([-mono, mono], 1), RATE_HZ, "FLOAT")
    for command in (["detect", path], ["run", "--input", path]):
        assert "cancel each other" in earmark(*command).stderr
        chosen = earmark(*command, "--channel", 2)
        assert "siren" in chosen.stdout
        assert "cancel" not in chosen.stderr


def test_a_clip_carries_its_true_start(tmp_path, scene):
    (tmp_path / "a.wav").write_bytes(with_chunks(to_wav(scene), moth_comment("+2")))
    command = ("detect", "--absolute-times", "--classes", "alarm")
    (event,) = rows(earmark(*command, tmp_path / "a.wav", "--clips", tmp_path / "clips").stdout)
    (again,) = rows(earmark(*command, tmp_path / "clips").stdout)
    start, onset = (datetime.fromisoformat(row["onset_time"]) for row in (again, event))
    assert start.utcoffset() == onset.utcoffset()
    assert (onset - start).total_seconds() + float(again["onset"]) == pytest.approx(0.25, abs=0.003)


def test_a_name_format_and_a_zone(tmp_path, scene):
    (tmp_path / "020726-0614.wav").write_bytes(to_wav(scene))
    command = ("detect", tmp_path, "--absolute-times", "--name-format", "%d%m%y-%H%M")
    first = rows(earmark(*command, "--timezone", "europe/london").stdout)[0]
    assert first["onset_time"] == f"2026-07-02T06:14:0{first['onset']}+01:00"
    assert_refused(earmark(*command, "--timezone", "../Mars"), 2, "time zone")


@pytest.mark.parametrize(
    ("output", "options", "written", "beginning"),
    [
        ("a.CSV", (), "a.CSV", "filename,onset"),
        ("a.csv", ("--format=tsv",), "a.csv", "filename\tonset"),
        ("a.csv", ("--format=excel",), "a.csv", "\ufefffilename,onset"),
        ("a.jsonl", (), "a.jsonl", '{"filename"'),
        ("a.selections.txt", (), "a.selections.txt", "Selection\t"),
        ("a.txt", (), "a.txt", "filename\tonset"),
        ("new/", ("--format=raven",), "new/scene.wav.selections.txt", "Selection\t"),
        ("new/", (), "new/events.tsv", "filename\tonset"),
    ],
)
def test_the_outputs_name_is_heeded(tmp_path, scene_wav, output, options, written, beginning):
    assert earmark("detect", scene_wav, "-o", output, *options, cwd=tmp_path).returncode == 0
    assert (tmp_path / written).read_text().startswith(beginning)


def test_ravens_table_fits_the_file_that_it_opens(tmp_path, scene):
    (tmp_path / "card").mkdir()
    files = {
        "low.wav": to_wav(soxr.resample(scene, RATE_HZ, 8_000), 8_000),
        "slow.wav": to_wav(scene, RATE_HZ // 4) + guano(TE=4),
        "210000T.WAV": to_wav(np.concatenate([skipped_blocks(2_500), scene])),
    }
    for name, content in files.items():
        (tmp_path / "card" / name).write_bytes(content)
    earmark("detect", "card", "--format=raven", "-o", "out", "--classes=alarm", cwd=tmp_path)
    low, slow, skipping = (
        rows((tmp_path / "out" / f"{name}.selections.txt").read_text())[0] for name in files
    )
    assert (low["Begin Path"], low["Begin File"]) == (str(tmp_path / "card/low.wav"), "low.wav")
    assert (low["High Freq (Hz)"], slow["High Freq (Hz)"]) == ("4000.0", "2000.0")
    onset_s = scene_events()[-1].onset_s
    assert float(slow["Begin Time (s)"]) == pytest.approx(4 * onset_s, abs=0.002)
    (true,) = table_events(
        earmark("detect", tmp_path / "card/210000T.WAV", "--classes=alarm").stdout
    )
    assert true.onset_s == pytest.approx(40 + onset_s, abs=0.16)
    assert float(skipping["Begin Time (s)"]) == pytest.approx(true.onset_s - 40 + 0.016, abs=0.002)


REVIEW = "filename\tonset\toffset\tevent_label\tscore\treview\tdetected_onset\n"
RAVEN = "Selection\tBegin Time (s)\tEnd Time (s)\tAnnotation\tScore\tChecked by\n"


@pytest.mark.parametrize(
    ("name", "text", "options"),
    [
        ("review.tsv", REVIEW + "a.wav\t1\t3\towl\t0.9\tadded\t\n", "-o review.tsv"),
        ("r.tsv", REVIEW + "a.wav\t1\t3\towl\t0.9\tadded\t\n", "--report r.tsv"),
        ("mine.csv", "filename,onset,offset,event_label\na.wav,1,3,owl\n", "-o mine.csv"),
        ("a.txt", "1\t3\towl\n", "-o a.txt"),
        ("a.labels.txt", "1.000000\t3.000000\towl\n", "-o a.labels.txt"),
        ("scene.wav.labels.txt", "1\t3\towl\n", "--format audacity -o ./"),
        ("notes.csv", "file,heard from,heard until,bird\na.wav,1,3,owl\n", "-o notes.csv"),
        ("scene.wav.selections.txt", RAVEN + "1\t1\t3\towl\t0.9\tme\n", "--format raven -o ./"),
    ],
)
def test_a_persons_labels_are_not_replaced(tmp_path, scene_wav, name, text, options):
    (tmp_path / name).write_text(text)
    assert_refused(earmark("detect", scene_wav, *options.split(), cwd=tmp_path), 2, name, "replace")
    assert (tmp_path / name).read_text() == text


@pytest.mark.parametrize("name", ["a.csv", "a.jsonl", "a.labels.txt", "a.selections.txt"])
def test_an_earlier_runs_table_is_replaced(tmp_path, scene_wav, name):
    for label in ("siren", "horn"):
        invoke(detect, scene_wav, "-o", tmp_path / name, "--classes", label)
    assert [event.label for x in read_labels(tmp_path / name).values() for event in x] == ["horn"]


@pytest.mark.parametrize("name", ["a.csv", "a.labels.txt", "a.selections.txt"])
def test_an_earlier_runs_table_is_kept_once_it_is_edited(tmp_path, scene_wav, name):
    invoke(detect, scene_wav, "-o", table := tmp_path / name)
    table.write_text(edited := table.read_text().replace("siren", "owl"))
    assert_refused(earmark("detect", scene_wav, "-o", table), 2, name, "edited")
    assert table.read_text() == edited


def test_ravens_one_table_runs_on_through_the_files(tmp_path, scene):
    (card := tmp_path / "card").mkdir()
    (card / "a.wav").write_bytes(to_wav(scene, RATE_HZ // 4) + guano(TE=4))
    (card / "b.wav").write_bytes(to_wav(scene[:RATE_HZ]))
    (card / "c.wav").write_bytes(to_wav(scene))
    invoke(detect, card, "--classes=alarm", "-o", table := tmp_path / "all.selections.txt")
    found, onset_s = rows(table.read_text()), scene_events()[-1].onset_s
    assert [(x["Selection"], x["Begin File"]) for x in found] == [("1", "a.wav"), ("2", "c.wav")]
    times_s = [float(found[1][name]) for name in ("Begin Time (s)", "File Offset (s)")]
    assert times_s == pytest.approx([4 * 19 + 1 + onset_s, onset_s], abs=0.002)
    assert read_labels(table)[str(card / "c.wav")][0].onset_s == times_s[1]
    assert_refused(earmark("detect", card, "-o", tmp_path / "all.labels.txt"), 2, "folder")


def test_text_is_not_written_under_a_workbooks_name(tmp_path, scene_wav):
    assert_refused(earmark("detect", scene_wav, "-o", tmp_path / "a.xlsx"), 2, "--format excel")
