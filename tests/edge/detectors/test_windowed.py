import csv
import json
import sys
from datetime import date
from itertools import pairwise

import numpy as np
import pytest
import soundfile
from ai_edge_litert.interpreter import Interpreter
from hypothesis import given, settings
from hypothesis import strategies as st
from playwright.sync_api import expect

from classifiers import write_classifier, write_level, write_yamnet
from earmark import detect_file
from earmark.cli.detect import detect
from earmark.config.schema import ClassifierConfig, Config, HoursConfig, RuleConfig
from earmark.detectors.base import BuildOptions
from earmark.detectors.loading import load_detectors, load_models
from earmark.detectors.windowed.species import week_of, weeks_by_list
from earmark.errors import ModelError, SettingError
from earmark.inference import birdnet_files
from earmark.inference.card import EVERY_WEEK
from earmark.inference.store import load_model
from earmark.options import config_from
from helpers import assert_refused, earmark, invoke, table_events

WINDOW, RATE_HZ = 800, 8_000
SPECIES = ("Common Swift", "Eurasian Blackbird", "Northern Cardinal", "Gun", "Spring Peeper")
PARIS = ("--latitude=48.9", "--longitude=2.3")


@pytest.fixture(scope="module")
def tiny(tmp_path_factory):
    path = tmp_path_factory.mktemp("tiny") / "tiny.tflite"
    card = {"sample_rate_hz": RATE_HZ, "labels": ["up", "down"], "activation": "sigmoid"}
    path.with_suffix(".json").write_text(json.dumps(card))
    return str(write_classifier(path, WINDOW, [20, -20]))


@pytest.fixture(scope="module")
def eager(tmp_path_factory):
    """BirdNET's shape, so that it gets BirdNET's labels and ranges. It hears all of `SPECIES`."""
    gains = [100 * (label in SPECIES) for label in load_model("birdnet").card.labels]
    return write_classifier(tmp_path_factory.mktemp("eager") / "eager.tflite", 144_000, gains)


def spans(model, blocks, rule=None, **classifier):
    models = load_models([model], Config(classifier=ClassifierConfig(**classifier)))
    (detector,) = load_detectors(models, BuildOptions(), {"*": rule or RuleConfig(min_gap_s=0)})
    updates = [x for block in blocks for x in detector.push(np.float32(block))] + detector.finish()
    ends = [x for x in updates if x.offset_sample]
    assert len(updates) == 2 * len(ends)
    return sorted((x.label, x.onset_sample / WINDOW, x.offset_sample / WINDOW) for x in ends)


@pytest.mark.parametrize(
    ("levels", "options", "expected"),
    [
        ([0, 0, 4, 4, 4, 4, 0, 0, -4, -4], {}, [("down", 4, 5), ("up", 1, 3)]),
        ([0, 4, 4, 0, 0, 0], {}, []),
        ([0, 4, 4, 0, 0, 0], {"overlap": 0.5}, [("up", 0.5, 1.5)]),
        ([4, 4, 0, 4, 4, 0], {"overlap": 0.5}, [("up", 0, 1), ("up", 1.5, 2.5)]),
        ([4, 4, 0, 0, 4, 4, 4, 4], {"min_windows": 2}, [("up", 2, 4)]),
        ([4, 4, 0, 0, 4, 4], {"min_windows": 2, "rule": RuleConfig(min_gap_s=0.2)}, [("up", 0, 3)]),
        ([4, 4, 3, 3], {"rule": RuleConfig(0.9)}, [("up", 0, 1)]),
        ([4, 4, 3, 3], {"rule": RuleConfig(0.9, 0.6)}, [("up", 0, 2)]),
        ([4, 4, 0, 0], {"rule": RuleConfig(min_duration_s=0.15)}, []),
        ([0, 0, 9], {"rule": RuleConfig(min_duration_s=0.05)}, [("up", 1, 1.5)]),
    ],
)
def test_windows_become_events_by_the_rules(tiny, levels, options, expected):
    """A level, in tenths, lasts half a window. A mean of 0.3 scores 0.73, and of 0.4, 0.95."""
    assert spans(tiny, [np.repeat(levels, WINDOW // 2) / 10], **options) == expected


@pytest.mark.parametrize(
    ("levels", "expected"),
    [
        ([0] * 8 + [1], [("call", 2, 2.25)]),
        ([1], [("call", 0, 0.25)]),
        ([0] * 7 + [1, 0], [("call", 1, 2)]),
        ([0] * 7 + [1, 1], [("call", 1, 2.25)]),
    ],
    ids=["in the last moment", "a short file", "just before it", "across both"],
)
def test_a_call_at_the_end_of_a_recording_is_heard_once(tmp_path, levels, expected):
    assert heard_by_gain(tmp_path, 60, levels) == expected


def test_the_silence_that_fills_a_last_window_raises_no_event(tmp_path):
    """The audio's mean is below zero in every full window, and above it in the padded one."""
    assert heard_by_gain(tmp_path, 60, [-1] * 8 + [1]) == []


def heard_by_gain(folder, gain, levels):
    """A window is a second long, and each level lasts a quarter of one."""
    card = {"sample_rate_hz": RATE_HZ, "labels": ["call"], "activation": "sigmoid"}
    (folder / "model.json").write_text(json.dumps(card))
    model = write_classifier(folder / "model.tflite", RATE_HZ, [gain])
    soundfile.write(folder / "a.wav", np.repeat(levels, RATE_HZ // 4) / 2, RATE_HZ)
    found = table_events(invoke(detect, folder / "a.wav", "--model", model))
    return [(event.label, event.onset_s, event.offset_s) for event in found]


@settings(max_examples=40)
@given(
    st.lists(st.sampled_from([-0.5, 0, 0.5]), min_size=1, max_size=30),
    st.lists(st.integers(0, 9_000)),
    st.sampled_from([0, 0.3, 0.9]),
)
def test_how_the_audio_is_cut_changes_nothing(tiny, levels, cuts, overlap):
    samples = np.repeat(levels, 333)
    whole = spans(tiny, [samples], overlap=overlap)
    assert spans(tiny, np.split(samples, sorted(cuts)), overlap=overlap) == whole
    assert all(0 <= onset < offset <= len(samples) / WINDOW for _, onset, offset in whole)
    assert all(a[0] != b[0] or a[2] <= b[1] for a, b in pairwise(whole))


@pytest.mark.slow
def test_birdnet_gives_the_species_and_scores_of_the_bare_model(tmp_path):
    t = np.arange(144_000) / 48_000
    calls = [
        np.sin(2 * np.pi * (hz * t + 40 * np.sin(n * t))) * (t % 0.5 < 0.2)
        for hz, n in ((3_000, 30), (700, 9))
    ]
    windows = np.float32(
        0.3 * np.array(calls) + np.random.default_rng(0).normal(0, 0.01, (2, len(t)))
    )
    for number, window in enumerate(windows):
        soundfile.write(tmp_path / f"{number}.wav", window, 48_000, "FLOAT")
    result = earmark("detect", tmp_path, "--model=birdnet", "--threshold=0.01", "-j2")
    assert result.stderr.count("non-commercial") == 1

    bare = Interpreter(str(birdnet_files.installed_model()))
    bare.allocate_tensors()
    lines, expected = birdnet_files.find_file(birdnet_files.LABELS).read_text().splitlines(), []
    for window in windows:
        bare.set_tensor(bare.get_input_details()[0]["index"], window[None])
        bare.invoke()
        scores = 1 / (1 + np.exp(-bare.get_tensor(bare.get_output_details()[0]["index"])[0]))
        expected += sorted(
            (lines[i].split("_")[1], scores[i]) for i in np.flatnonzero(scores > 0.01)
        )
    assert len(expected) > 2
    found = [(event.label, event.score) for event in table_events(result.stdout)]
    assert found == [(label, pytest.approx(score, abs=0.001)) for label, score in expected]


def heard_in(eager, path, *flags):
    result = earmark("detect", write_level(path, 0.3, 3), "--model", eager, *flags)
    assert result.returncode == 0, result.stderr
    return {event.label for event in table_events(result.stdout)}


@pytest.mark.slow
def test_species_are_filtered_by_place_and_the_recordings_own_week(eager, tmp_path):
    swift, blackbird, cardinal, *rangeless = SPECIES
    june, january, undated = (tmp_path / f"{x}_060000.wav" for x in ("20260610", "20260110", "x"))
    assert heard_in(eager, january) == set(SPECIES)
    assert heard_in(eager, june, *PARIS, "--date=2026-01-10") == {swift, blackbird, *rangeless}
    assert heard_in(eager, january, *PARIS, f"--classes={swift},Gun") == {swift, "Gun"}
    assert heard_in(eager, january, *PARIS, f"--classes=birdnet,{cardinal}") == set(SPECIES[1:])
    assert heard_in(eager, undated, *PARIS) == {swift, blackbird, *rangeless}
    assert heard_in(eager, undated, *PARIS, "--date=2026-01-10") == {blackbird, *rangeless}
    (tmp_path / "list.txt").write_text("Cardinalis cardinalis")
    assert heard_in(eager, june, *PARIS, "--species-list", tmp_path / "list.txt") == {SPECIES[2]}


def test_run_takes_the_configs_place_and_gives_the_scientific_name(eager, tmp_path):
    path = write_level(tmp_path / "20260110_060000.wav", 0.3, 3)
    (tmp_path / "a.toml").write_text("hours = {latitude = 48.9, longitude = 2.3}")
    result = earmark("run", "--config", tmp_path / "a.toml", "--model", eager, "--input", path)
    found = [
        (x["phase"], x["label"], x["scientific_name"])
        for x in map(json.loads, result.stdout.splitlines())
        if x["label"] in SPECIES[:3]
    ]
    assert found == [(phase, SPECIES[1], "Turdus merula") for phase in ("start", "end")]


@pytest.mark.slow
def test_a_cluster_filters_each_recording_by_its_own_week(eager, tmp_path):
    from distributed import LocalCluster

    for day in ("20260110", "20260610"):
        write_level(tmp_path / f"{day}_060000.wav", 0.3, 3)
    options = {"host": "127.0.0.1", "dashboard_address": None, "processes": False}
    with LocalCluster(n_workers=1, threads_per_worker=2, protocol="tcp", **options) as cluster:
        flags = ("--model", eager, "--scheduler", cluster.scheduler_address)
        result = earmark("detect", tmp_path, *flags, *PARIS)
    birds = [event.label for event in table_events(result.stdout) if event.label in SPECIES[:3]]
    assert birds == [SPECIES[1], *SPECIES[:2]]


def test_a_place_narrows_the_labels_and_a_range_threshold_of_zero_does_not(eager):
    def count(**classifier):
        config = Config(hours=HoursConfig((), 48.9, 2.3), classifier=ClassifierConfig(**classifier))
        return len(load_detectors(load_models([str(eager)], config), BuildOptions())[0].labels)

    assert 50 < count(range_threshold=0.2) < count() < 500 < count(range_threshold=0) == 6_522


def test_a_month_has_four_weeks():
    days = (None, date(2026, 1, 7), date(2026, 1, 8), date(2026, 2, 1), date(2026, 12, 31))
    assert list(map(week_of, days)) == [0, 1, 2, 5, 48]


def test_a_species_list_reads_as_people_write_it(tmp_path, caplog):
    labels = ["Cetti's Warbler", "Rüppell's Warbler", "Great Tit", "Coal Tit", "Wren"]
    names = ["Cettia cetti", "Curruca ruppeli", "Parus major", "Periparus ater", "T troglodytes"]
    text = (
        '# mine\n"cetti\u2019s warbler",3\n\nRuppell\'s  Warbler\nParus major_Kohlmeise\nCole Tit\n'
    )
    (tmp_path / "a.txt").write_text(text, "utf-8-sig")
    assert weeks_by_list(tmp_path / "a.txt", labels, names) == (*[EVERY_WEEK] * 3, 0, 0)
    assert "such as 'Cole Tit'. Did you mean 'Coal Tit'" in caplog.text
    (tmp_path / "a.txt").write_text("Dodo")
    with pytest.raises(SettingError, match="none of the model's species"):
        weeks_by_list(tmp_path / "a.txt", labels, names)


@pytest.mark.slow
@pytest.mark.parametrize(
    "text",
    [
        "Cat,Inside, small room,Inside,large room",
        'Cat, "Inside, small room" ,"Inside, large room"',
    ],
)
def test_labels_that_hold_a_comma_can_be_named(tmp_path, text):
    path, model = write_level(tmp_path / "a.wav", -0.3, 1), write_yamnet(tmp_path)
    result = earmark("detect", path, "--model", model, "--classes", text)
    assert [event.label for event in table_events(result.stdout)] == ["Inside, small room"]


def test_a_models_name_stands_for_all_its_classes(tmp_path, caplog):
    models = load_models(["general", str(write_yamnet(tmp_path))], Config())
    assert [len(x.labels) for x in load_detectors(models, BuildOptions(["dog", "yamnet"]))] == [
        1,
        521,
    ]
    assert len(load_detectors(models, BuildOptions(["dog"]))) == 1
    assert "yamnet has none of the classes" in caplog.text


@pytest.mark.slow
def test_mistakes_get_a_short_answer(tmp_path, scene_wav, monkeypatch):
    result = earmark("detect", scene_wav, "--model=birdnet", "--classes=tawny owl")
    assert_refused(result, 2, "Did you mean 'Tawny Owl'")
    assert len(result.stderr) < 600
    assert_refused(
        earmark("detect", scene_wav, "--species-list=a.txt"), 2, "no model names species"
    )
    with pytest.raises(SettingError, match="two numbers"):
        config_from(latitude=0.0)
    monkeypatch.setattr(birdnet_files, "find_spec", lambda _: None)
    monkeypatch.setenv("EARMARK_MODELS_DIR", str(tmp_path))
    with pytest.raises(ModelError, match="earmark models get birdnet"):
        load_model("birdnet")


@pytest.mark.slow
def test_a_report_of_hundreds_of_classes_stays_a_page(tmp_path, page):
    path, report = write_level(tmp_path / "a.wav", 0.3, 2), tmp_path / "report.html"
    earmark(
        "detect", path, "--model", write_yamnet(tmp_path), "--threshold=0.001", "--report", report
    )
    page.goto(report.as_uri())
    expect(page.locator("#classes label")).to_have_count(520)
    assert page.locator("#classes").bounding_box()["height"] < 150
    assert page.locator("#timeline").bounding_box()["height"] < 900


@pytest.mark.slow
def test_a_recorder_whose_clock_was_not_set_counts_as_undated(eager, tmp_path):
    unset = ["19700101_000554", "19691231_190554", "19800101_000000", "20000214_060000"]
    for name in [*unset, "20260110_060000", "19940110_060000"]:
        write_level(tmp_path / f"{name}.wav", 0.3, 3)
    for day, expected in {"2026-06-10": unset, "2026-01-10": []}.items():
        result = earmark("detect", tmp_path, "--model", eager, *PARIS, "--date", day, "-j1")
        swifts = [line[:15] for line in result.stdout.splitlines() if SPECIES[0] in line]
        assert swifts == sorted(expected)


def test_a_place_keeps_every_frog_and_insect_and_no_bird_of_a_far_island():
    config = Config(hours=HoursConfig((), 48.9, 2.3))
    (detector,) = load_detectors(load_models(["birdnet"], config), BuildOptions())
    endings = ("Frog", "Treefrog", "Toad", "Cricket", "Katydid", "Conehead", "Squirrel", "Wolf")
    others = {label for label in load_model("birdnet").card.labels if label.endswith(endings)}
    assert len(others) > 60
    assert others <= set(detector.labels)
    assert not {"Palila", "Akikiki", "Tawny Frogmouth"} & set(detector.labels)


@pytest.mark.parametrize(
    ("kind", "column"),
    [("tsv", "scientific_name"), ("raven", "Scientific Name"), ("jsonl", "scientific_name")],
)
def test_tables_have_the_scientific_name(eager, tmp_path, kind, column):
    path = write_level(tmp_path / "a.wav", 0.3, 3)
    options = ("--model", eager, "--classes=Apus apus,Gun", "--format", kind)
    lines = invoke(detect, path, *options).splitlines()
    rows = map(json.loads, lines) if kind == "jsonl" else csv.DictReader(lines, delimiter="\t")
    assert [row.get(column, "") for row in rows] == ["Apus apus", ""]


def test_the_api_takes_and_gives_scientific_names(eager, tmp_path):
    (event,) = detect_file(write_level(tmp_path / "a.wav", 0.3, 3), eager, classes=["Apus apus"])
    assert (event.label, event.scientific_name) == ("Common Swift", "Apus apus")


def test_a_rule_takes_any_name_and_a_class_beats_its_model(eager, tmp_path):
    rules = ("Apus apus.min_duration_s=1", "birdnet.min_duration_s=9")
    flags = (f"--threshold={rule}" for rule in rules)
    assert heard_in(eager, tmp_path / "a.wav", *flags) == {"Common Swift"}


@pytest.mark.slow
def test_alerts_and_clips_take_the_same_names_as_classes(eager, tmp_path):
    script = "import os, sys; print(os.environ['EARMARK_LABEL'], file=open(sys.argv[1], 'a'))"
    (tmp_path / "a.toml").write_text(f"""
        state_dir = "state"
        hours = {{latitude = 48.9, longitude = 2.3}}
        alerts.command = {json.dumps([sys.executable, "-c", script, str(tmp_path / "alerts")])}
        alerts.classes = ["Cardinalis cardinalis"]
        clips = {{enabled = true, privacy = false, classes = ["birdnet"], send = ["Gun"]}}
    """)
    path = write_level(tmp_path / "20260110_060000.wav", 0.3, 3)
    result = earmark("run", "--config", tmp_path / "a.toml", "--model", eager, "--input", path)
    clipped = {x["label"] for x in map(json.loads, result.stdout.splitlines()) if "clip" in x}
    assert clipped == set(SPECIES[1:])
    assert (tmp_path / "alerts").read_text() == "Northern Cardinal\n"
